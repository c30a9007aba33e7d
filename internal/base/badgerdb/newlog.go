package badgerdb

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"time"
)

// maxFullLogs is how many logs may be waiting to become tables when a commit starts.
const maxFullLogs = 2

func logName(number uint64) string { return fmt.Sprintf("%05d.mem", number) }

// useLog notes that badger now writes to the log with this number.
func (d *DB) useLog(number uint64) {
	d.log = number
	d.nextLog = filepath.Join(d.dir, logName(number+1))
	d.keepLogPagesSmall()
}

// awaitRoom waits until badger has turned enough logs into tables. If the commit waited inside
// badger, every new transaction would wait behind it, and a halt would end none of those waits.
func (d *DB) awaitRoom() error {
	for len(d.fullLogs) > maxFullLogs {
		if d.lastVersionInTables() >= d.fullLogs[0] {
			d.fullLogs = d.fullLogs[1:]
		} else if err := d.sleep(5 * time.Millisecond); err != nil {
			return err
		}
	}
	return nil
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
	d.fullLogs = append(d.fullLogs, d.version-1)
	return fsync(d.dirFile)
}
