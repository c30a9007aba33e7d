package powercut

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// This test calls only owns. It must never call cut, which would wreck the machine's own file
// system if the guard were broken.
func TestTheGuardAcceptsOnlyItsOwnDisk(t *testing.T) {
	own, other := newDisk(t, 16<<20), newDisk(t, 16<<20)
	must(t, own.owns(open(t, own.dir)))

	closed := open(t, own.dir)
	must(t, closed.Close())
	link := filepath.Join(own.dir, "link")
	must(t, os.Symlink(t.TempDir(), link))
	for name, c := range map[string]struct {
		disk *disk
		file *os.File
		want string
	}{
		"the file system that holds the image": {own, own.image, "on another device"},
		"the directory above the mount":        {own, open(t, filepath.Dir(own.dir)), "on another device"},
		"a link that leads out":                {own, open(t, link), "on another device"},
		"another loop device":                  {own, open(t, other.dir), "on another device"},
		"a closed descriptor":                  {own, closed, "bad file descriptor"},
		"a device with another image":          {&disk{image: own.image, loop: other.loop}, open(t, other.dir), "has another image"},
		"a file in place of the device":        {&disk{image: own.image, loop: own.image}, own.image, "is no loop device"},
	} {
		if err := c.disk.owns(c.file); !errors.Is(err, errNotOurs) || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: got %v, want a refusal with %q", name, err, c.want)
		}
	}

	bare := newDisk(t, 16<<20)
	bare.unmount()
	if err := bare.owns(open(t, bare.dir)); !errors.Is(err, errNotOurs) {
		t.Errorf("a mount point with nothing mounted: got %v", err)
	}
	must(t, bare.mount())
}
