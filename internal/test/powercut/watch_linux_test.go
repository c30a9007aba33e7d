package powercut

import (
	"bytes"
	"encoding/binary"
	"errors"
	"os"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
)

// A watch reports the files that are created in and removed from directories, as it happens.
type watch struct {
	t       *testing.T
	inotify *os.File
	changes []change // all that have been read
}

type change struct {
	dir     uint32 // the kernel's number for the directory
	name    string
	created bool
}

func newWatch(t *testing.T, dirs ...string) *watch {
	t.Helper()
	fd, err := unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK)
	must(t, err)
	w := &watch{t: t, inotify: os.NewFile(uintptr(fd), "inotify")}
	t.Cleanup(w.close)
	for _, dir := range dirs {
		_, err = unix.InotifyAddWatch(fd, dir, unix.IN_CREATE|unix.IN_DELETE)
		must(t, err)
	}
	return w
}

func (w *watch) close() { w.inotify.Close() }

// await returns the first change that matches.
func (w *watch) await(what string, matches func(change) bool) change {
	w.t.Helper()
	must(w.t, w.inotify.SetReadDeadline(time.Now().Add(pcnodetest.Timeout)))
	buf := make([]byte, 16<<10)
	for i := 0; ; i++ {
		if i == len(w.changes) {
			n, err := w.inotify.Read(buf)
			if err != nil {
				w.t.Fatalf("waiting until %s: %v", what, err)
			}
			w.parse(buf[:n])
		}
		if matches(w.changes[i]) {
			return w.changes[i]
		}
	}
}

// all returns every change so far, without waiting.
func (w *watch) all() []change {
	raw, err := w.inotify.SyscallConn()
	must(w.t, err)
	for buf := make([]byte, 16<<10); ; {
		var n int
		must(w.t, raw.Control(func(fd uintptr) { n, err = unix.Read(int(fd), buf) }))
		if errors.Is(err, unix.EAGAIN) {
			return w.changes
		}
		must(w.t, err)
		w.parse(buf[:n])
	}
}

// parse reads events, each of which is a watch, a mask, a cookie, and a padded name with its length.
func (w *watch) parse(events []byte) {
	for len(events) > 0 {
		mask := binary.NativeEndian.Uint32(events[4:])
		end := unix.SizeofInotifyEvent + binary.NativeEndian.Uint32(events[12:])
		name := bytes.TrimRight(events[unix.SizeofInotifyEvent:end], "\x00")
		w.changes = append(w.changes, change{binary.NativeEndian.Uint32(events), string(name), mask&unix.IN_CREATE != 0})
		events = events[end:]
	}
}
