package badgerdb

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
)

// MinFree is the room that a database needs for its logs and the next table. One
// compaction may rewrite every table, so it needs their size again as well. With less,
// Open and Commit fail with ErrFull: badger writes through mappings, and would die of
// SIGBUS. It still does if another program takes all of that room in an instant, which
// loses no more than a kill.
const MinFree = 32 << 20

// Reserve is the free space, beyond as much again as it uses, that a store needs to
// finish old work and to compact. A node refuses new transactions while Space gives
// free < used + Reserve. Deleted records give their space back as later writes bring
// compactions, so an idle store may keep some 64 MiB of them: allow it 256 MiB at least.
const Reserve = MinFree + 64<<20

// closeFree is room for the table that Close writes.
const closeFree = memTableSize * 5 / 4

// Space returns the bytes allocated to the database's tables and logs, and those that
// are free on their file system. Any goroutine may call it. It costs a stat for each
// table, so for every 2 MiB.
func (d *DB) Space() (used, free int64, err error) {
	if used, err = usedSpace(d.dir); err == nil {
		free, err = freeSpace(d.dir)
	}
	return used, free, err
}

func checkFreeSpace(dir string, tableBytes int64) error {
	need := MinFree + tableBytes
	free, err := freeSpace(dir)
	if err != nil || free >= need {
		return err
	}
	// Logs and a compaction under way already take part of the room that is meant for them.
	used, err := usedSpace(dir)
	if need = max(need-max(used-tableBytes, 0), 2*closeFree); err != nil || free >= need {
		return err
	}
	return fmt.Errorf("%w: %d MiB are free, and it needs %d", ErrFull, free>>20, need>>20+1)
}

func usedSpace(dir string) (used int64, err error) {
	files, err := os.ReadDir(dir)
	for _, file := range files {
		if ext := filepath.Ext(file.Name()); ext != ".sst" && ext != ".mem" {
			continue
		}
		if info, err := file.Info(); err == nil {
			used += info.Sys().(*syscall.Stat_t).Blocks * 512
		} else if !errors.Is(err, fs.ErrNotExist) {
			return 0, err
		}
	}
	return used, err
}

// freeSpace is a variable because a test cannot count on mounting a small disk.
var freeSpace = func(dir string) (int64, error) {
	var disk syscall.Statfs_t
	if err := syscall.Statfs(dir, &disk); err != nil {
		return 0, &fs.PathError{Op: "statfs", Path: dir, Err: err}
	}
	return int64(disk.Bavail) * int64(disk.Bsize), nil //nolint:unconvert // the types differ between systems
}
