package badgerdb

import (
	"os"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"testing"
)

// onSync calls f in place of each sync of a file or directory that this package makes.
func onSync(t *testing.T, f func(*os.File) error) {
	was := fsync
	t.Cleanup(func() { fsync = was })
	fsync = f
}

func TestEveryNameIsSyncedBeforeAnythingDependsOnIt(t *testing.T) {
	var durable sync.Map // compactions sync too
	onSync(t, func(f *os.File) error {
		names, _ := filepath.Glob(filepath.Join(f.Name(), "*")) // none unless f is a directory
		for _, name := range names {
			durable.Store(name, true)
		}
		return f.Sync()
	})
	parent, err := filepath.EvalSymlinks(t.TempDir())
	check(t, err)
	dir := filepath.Join(parent, "store")
	check(t, os.Mkdir(dir, 0o700))
	batch := 0
	for range 2 { // the second time, the numbers go on from those of logs that are left
		db := open(t, dir)
		for first := db.log; db.log < first+3; batch++ {
			logs, _ := filepath.Glob(filepath.Join(dir, "*.mem"))
			valueLogs, _ := filepath.Glob(filepath.Join(dir, "*[1-9].vlog")) // not undoFile
			for _, path := range slices.Concat(logs, valueLogs, []string{dir, filepath.Join(dir, "MANIFEST"), filepath.Join(dir, ackFile)}) {
				if _, synced := durable.Load(path); !synced {
					t.Fatalf("after %d batches, the name of %s has not been synced", batch, path)
				}
			}
			check(t, db.Commit(numberedBatch(batch)))
		}
		check(t, db.Commit(numberedBatch(batch)))
		dir = restart(t, dir)
		durable.Store(dir, true)
		check(t, db.Close())
	}
}

func TestACommitFailsIfItsNewLogCannotBeSynced(t *testing.T) {
	db := open(t, t.TempDir())
	onSync(t, func(*os.File) error { return syscall.EIO })
	_, err := commitUntilFailure(db)
	if wantIOError(t, err, syscall.EIO); db.log != 2 {
		t.Errorf("it failed in log %d", db.log)
	}
}
