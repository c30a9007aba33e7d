package powercut

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
)

const (
	ext4Shutdown = 0x8004587d // EXT4_IOC_SHUTDOWN
	noLogFlush   = 2          // EXT4_GOING_FLAGS_NOLOGFLUSH: write neither data nor the journal
	loopMajor    = 7
	blockSize    = 4096 // as on a real disk
)

var errNotOurs = errors.New("it is not on this test's own disk")

// A disk is an ext4 file system in an image that this test has made.
type disk struct {
	t     *testing.T
	dir   string   // where it is mounted
	image *os.File // has no name, so nothing else can attach it
	loop  *os.File // while this is open, the device cannot be given to another image
}

// newDisk mounts a new file system, or skips the test if this machine cannot.
func newDisk(t *testing.T, size int64) *disk {
	t.Helper()
	skipUnless := func(err error) {
		if err != nil {
			testenv.Skip(t, fmt.Errorf("no file system can be mounted on a loop device: %w", err))
		}
	}
	skipUnless(noNamespace)
	d := &disk{t: t, dir: t.TempDir()}
	var err error
	d.image, err = os.CreateTemp(d.dir, "image")
	must(t, err)
	t.Cleanup(func() { d.image.Close() })
	must(t, errors.Join(os.Remove(d.image.Name()), d.image.Truncate(size)))
	d.loop, err = attach(d.image)
	skipUnless(err)
	t.Cleanup(func() { d.loop.Close() })

	mkfs, err := exec.LookPath("mkfs.ext4")
	testenv.Require(t, err)
	// No space is set aside for root.
	cmd := exec.Command(mkfs, "-q", "-b", fmt.Sprint(blockSize), "-m", "0", "-N", "1024", "-J", "size=4", "/proc/self/fd/3")
	cmd.ExtraFiles = []*os.File{d.image}
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("mkfs.ext4: %v\n%s", err, out)
	}
	skipUnless(d.mount())
	t.Cleanup(d.unmount)
	return d
}

// attach gives the image a free loop device, which detaches itself at its last close.
func attach(image *os.File) (*os.File, error) {
	control, err := os.Open("/dev/loop-control")
	if err != nil {
		return nil, err
	}
	defer control.Close()
	for range 100 {
		number, err := unix.IoctlRetInt(int(control.Fd()), unix.LOOP_CTL_GET_FREE)
		if err != nil {
			return nil, err
		}
		loop, err := os.OpenFile(fmt.Sprint("/dev/loop", number), os.O_RDWR, 0)
		if err != nil {
			return nil, err
		}
		config := unix.LoopConfig{Fd: uint32(image.Fd()), Info: unix.LoopInfo64{Flags: unix.LO_FLAGS_AUTOCLEAR}}
		if err = unix.IoctlLoopConfigure(int(loop.Fd()), &config); err == nil {
			return loop, nil
		}
		loop.Close()
		if !errors.Is(err, unix.EBUSY) { // which means that another process took the device first
			return nil, err
		}
	}
	return nil, errors.New("others took every free loop device")
}

func (d *disk) mount() error { return unix.Mount(d.loop.Name(), d.dir, "ext4", 0, "") }

// unmount may have to wait, because a child that is being started shares our descriptors.
func (d *disk) unmount() {
	pcnodetest.Eventually(d.t, "the disk is unmounted", func() bool {
		err := unix.Unmount(d.dir, 0)
		if !errors.Is(err, unix.EBUSY) {
			must(d.t, err)
		}
		return err == nil
	})
}

// owns returns nil only if f lies on the loop device, and that device is backed by the image.
// It goes by descriptors alone, because a path can come to lead elsewhere.
func (d *disk) owns(f *os.File) error {
	var file, loop, image unix.Stat_t
	err := errors.Join(unix.Fstat(int(f.Fd()), &file), unix.Fstat(int(d.loop.Fd()), &loop), unix.Fstat(int(d.image.Fd()), &image))
	switch {
	case err != nil:
		return fmt.Errorf("%w: %w", errNotOurs, err)
	case loop.Mode&unix.S_IFMT != unix.S_IFBLK || unix.Major(loop.Rdev) != loopMajor:
		return fmt.Errorf("%w: %s is no loop device", errNotOurs, d.loop.Name())
	case file.Dev != loop.Rdev:
		return fmt.Errorf("%w: %s is on another device", errNotOurs, f.Name())
	}
	backing, err := unix.IoctlLoopGetStatus64(int(d.loop.Fd()))
	switch {
	case err != nil:
		return fmt.Errorf("%w: %w", errNotOurs, err)
	case backing.Device != image.Dev || backing.Inode != image.Ino:
		return fmt.Errorf("%w: %s has another image", errNotOurs, d.loop.Name())
	}
	return nil
}

// cut drops all that has not been synced. Until remount, the disk answers with I/O errors.
func (d *disk) cut() error {
	root, err := os.Open(d.dir)
	if err != nil {
		return err
	}
	defer root.Close()
	if err := d.owns(root); err != nil {
		return err
	}
	return unix.IoctlSetPointerInt(int(root.Fd()), ext4Shutdown, noLogFlush)
}

// remount brings the power back.
func (d *disk) remount() {
	d.unmount()
	must(d.t, d.mount())
}

// sync makes all that is on the disk durable.
func (d *disk) sync() {
	root := open(d.t, d.dir)
	must(d.t, errors.Join(unix.Syncfs(int(root.Fd())), root.Close()))
}

// open opens a file until the test ends, at the latest.
func open(t *testing.T, path string) *os.File {
	t.Helper()
	f, err := os.Open(path)
	must(t, err)
	t.Cleanup(func() { f.Close() })
	return f
}
