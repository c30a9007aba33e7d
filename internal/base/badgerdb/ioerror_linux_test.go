package badgerdb

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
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

// A rising limit makes each of the calls that open a file fail in turn, badger's included. At
// one of them badger ends the process, so each try has its own.
func TestRunningOutOfDescriptorsInOpenLosesNothing(t *testing.T) {
	const limitEnv, storeEnv = "BADGERDB_TEST_SPARE_FILES", "BADGERDB_TEST_STORE"
	if spare, err := strconv.Atoi(os.Getenv(limitEnv)); err == nil {
		// The lowest free descriptor comes after all those that the runtime needs.
		f, err := os.Open(os.DevNull)
		check(t, err)
		limit := uint64(f.Fd()) + 1 + uint64(spare)
		check(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &syscall.Rlimit{Cur: limit, Max: limit}))
		db, err := Open(os.Getenv(storeEnv))
		check(t, err)
		check(t, errors.Join(db.Close(), f.Close()))
		return
	}
	_, sound, _, entries := images(t)
	for spare := range 50 {
		dir := t.TempDir()
		sound.write(t, dir)
		cmd := exec.Command("/proc/self/exe", "-test.run=^"+t.Name()+"$")
		cmd.Env = append(os.Environ(), fmt.Sprint(limitEnv, "=", spare), storeEnv+"="+dir)
		out, err := cmd.CombinedOutput()
		if err == nil && spare > 0 {
			return
		}
		if said := string(out); !strings.Contains(said, syscall.EMFILE.Error()) || strings.Contains(said, "damaged") {
			t.Errorf("with %d descriptors: %s", spare, said)
		}
		db := open(t, dir)
		wantEntries(t, db, "", entries...)
		check(t, db.Close())
	}
	t.Error("it never opened")
}
