package badgerdb

import (
	"errors"
	"io/fs"
	"os"
	"syscall"
)

// MinFree is the free space that a database needs beyond a second copy of its tables.
const MinFree = 64 << 20

// Space returns the bytes allocated to the database's files, and those that are free
// on their file system. Any goroutine may call it.
func (d *DB) Space() (used, free int64, err error) { return space(d.dir) }

func space(dir string) (used, free int64, err error) {
	files, err := os.ReadDir(dir)
	if err != nil {
		return 0, 0, err
	}
	for _, file := range files {
		if info, err := file.Info(); err == nil {
			used += info.Sys().(*syscall.Stat_t).Blocks * 512
		} else if !errors.Is(err, fs.ErrNotExist) {
			return 0, 0, err
		}
	}
	var disk syscall.Statfs_t
	if err := syscall.Statfs(dir, &disk); err != nil {
		return 0, 0, &fs.PathError{Op: "statfs", Path: dir, Err: err}
	}
	return used, int64(disk.Bavail) * int64(disk.Bsize), nil
}
