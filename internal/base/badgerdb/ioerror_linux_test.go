package badgerdb

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
)

// unreadable is a file whose first page gives a real EIO, since nothing is mapped at address 0.
const unreadable = "/proc/self/mem"

func TestAnIOErrorInOpenIsNamedAndChangesNothing(t *testing.T) {
	_, sound, _, entries := images(t)
	for _, name := range []string{ackFile, damageFile, "MANIFEST", "000001.sst", "00001.mem", "00002.mem"} {
		for target, want := range map[string]syscall.Errno{unreadable: syscall.EIO, name: syscall.ELOOP, ".": syscall.EISDIR} {
			dir, others := t.TempDir(), maps.Clone(sound)
			delete(others, name)
			others.write(t, dir)
			check(t, os.Symlink(target, filepath.Join(dir, name)))
			_, err := Open(dir)
			if mapsDirectory := target == "." && strings.HasSuffix(name, ".sst"); mapsDirectory && errors.Is(err, syscall.ENODEV) {
				want = syscall.ENODEV
			}
			if wantIOError(t, err, want); !strings.Contains(fmt.Sprint(err), name) {
				t.Errorf("%v does not name %s", err, name)
			}
			check(t, os.Remove(filepath.Join(dir, name)))
			if !maps.EqualFunc(snapshot(t, dir), others, slices.Equal) {
				t.Errorf("%v in %s changed the other files", want, name)
			}
		}
	}
	dir := t.TempDir()
	sound.write(t, dir)
	wantEntries(t, open(t, dir), "", entries...)
}

// The limit makes each of the calls that open a file fail in turn, badger's included.
func TestRunningOutOfDescriptorsInOpenLosesNothing(t *testing.T) {
	_, sound, _, entries := images(t)
	var usual syscall.Rlimit
	check(t, syscall.Getrlimit(syscall.RLIMIT_NOFILE, &usual))
	for spare := 0; ; spare++ {
		dir := t.TempDir()
		sound.write(t, dir)
		// A limit is on the numbers of descriptors, so it is set just above the spare ones.
		var taken []int
		for range spare + 1 {
			fd, err := syscall.Open(dir, syscall.O_RDONLY|syscall.O_CLOEXEC, 0)
			check(t, err)
			taken = append(taken, fd)
		}
		for _, fd := range taken {
			check(t, syscall.Close(fd))
		}
		check(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &syscall.Rlimit{Cur: uint64(slices.Max(taken)), Max: usual.Max}))
		db, err := Open(dir)
		check(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &usual))
		if err == nil {
			err = db.Close()
		}
		if err == nil && spare > 0 {
			return
		}
		wantIOError(t, err, syscall.EMFILE)
		wantEntries(t, open(t, restart(t, dir)), "", entries...)
	}
}
