package badgerdb

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
)

// MinFree is the free space that a database needs for its logs and its next table. It
// needs the size of its tables on top of that, because one compaction may rewrite them all.
//
// With less, Open and Commit fail with ErrFull. Badger writes through memory mappings, so
// on a full disk the process would die of SIGBUS. It still does if another program takes
// all of that space in an instant, which loses no more than a kill does.
const MinFree = 32 << 20

// Reserve is the free space that a store needs to finish old work and to compact, on top
// of as much as it already uses. A node refuses new transactions while Space gives
// free < used + Reserve.
//
// While that holds, the database also compacts away what has been deleted (reclaim.go).
// Otherwise it may keep some 64 MiB of that. Allow a store at least 256 MiB.
const Reserve = MinFree + 64<<20

// closeFree is the free space needed for the table that Close writes.
const closeFree = memTableSize * 5 / 4

// Space returns the bytes allocated to the database's tables and logs, and those that
// are free on their file system. Any goroutine may call it. It costs one stat call for
// each table, which is one for every 2 MiB.
func (d *DB) Space() (used, free int64, err error) {
	if used, err = usedSpace(d.dir); err == nil {
		free, err = freeSpace(d.dir)
	}
	return used, free, err
}

// checkFreeSpace returns ErrFull if the disk has less free space than MinFree describes.
func checkFreeSpace(dir string, tableBytes int64) error { return checkSpareSpace(dir, tableBytes, 0) }

// checkSpareSpace is checkFreeSpace with some bytes to spare.
func checkSpareSpace(dir string, tableBytes, spare int64) error {
	need := MinFree + tableBytes + spare
	free, err := freeSpace(dir)
	if err != nil || free >= need {
		return err
	}
	// Part of that space is meant for the logs and for a compaction's output. What they
	// have taken already is not needed a second time.
	used, err := usedSpace(dir)
	taken := max(used-tableBytes, 0)
	need = max(need-taken, 2*closeFree+spare)
	if err != nil || free >= need {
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
