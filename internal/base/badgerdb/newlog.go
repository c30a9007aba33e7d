package badgerdb

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
)

func logName(number uint64) string { return fmt.Sprintf("%05d.mem", number) }

// useLog notes that badger now writes to the log with this number.
func (d *DB) useLog(number uint64) {
	d.log = number
	d.nextLog = filepath.Join(d.dir, logName(number+1))
	d.keepLogPagesSmall()
}

// syncNewLog syncs the directory if the last commit has started a new log. Badger syncs the
// log's contents but not its name, without which a power cut could take the whole file.
func (d *DB) syncNewLog() error {
	const exists = 0 // F_OK
	if err := syscall.Access(d.nextLog, exists); errors.Is(err, os.ErrNotExist) {
		return nil
	} else if err != nil {
		return &os.PathError{Op: "access", Path: d.nextLog, Err: err}
	}
	d.useLog(d.log + 1)
	return fsync(d.dirFile)
}
