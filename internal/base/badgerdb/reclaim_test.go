package badgerdb

import (
	"bytes"
	"errors"
	"fmt"
	"sync/atomic"
	"testing"
	"time"
)

// A smallDisk stands in for the file system, and notes the least space that was ever free.
type smallDisk struct{ size, least atomic.Int64 }

func newSmallDisk(t *testing.T, size int64) *smallDisk {
	disk := new(smallDisk)
	disk.size.Store(size)
	disk.least.Store(size)
	wasFree, wasPeriod := freeSpace, reclaimPeriod
	t.Cleanup(func() { freeSpace, reclaimPeriod = wasFree, wasPeriod })
	reclaimPeriod = 10 * time.Millisecond
	freeSpace = func(dir string) (int64, error) {
		used, err := usedSpace(dir)
		free := disk.size.Load() - used
		disk.least.Store(min(disk.least.Load(), free))
		return free, err
	}
	return disk
}

const keptEvery = 100

func record(i int) (key, value []byte) {
	return fmt.Appendf(nil, "r%08d", i), bytes.Repeat([]byte{byte(i)}, 2000)
}

// fillAndDelete writes about so many bytes of records, and then deletes nearly all of them.
func fillAndDelete(t *testing.T, db *DB, size int) (records int) {
	records = size / 2000
	for _, deleting := range []bool{false, true} {
		var b Batch
		for i := range records {
			if key, value := record(i); !deleting {
				b.Put(key, value)
			} else if i%keptEvery != 0 {
				b.Delete(key)
			}
			if b.Full() || i == records-1 {
				check(t, db.Commit(&b))
			}
		}
	}
	return records
}

func wantKeptRecords(t *testing.T, db *DB, records int) {
	t.Helper()
	next := 0
	check(t, db.Scan(nil, func(key, value []byte) error {
		wantKey, wantValue := record(next)
		if next += keptEvery; !bytes.Equal(key, wantKey) || !bytes.Equal(value, wantValue) {
			return fmt.Errorf("found %q, want %s with its own value", key, wantKey)
		}
		return nil
	}))
	if next < records {
		t.Errorf("the records end at %d, of %d", next, records)
	}
}

func TestAnIdleDatabaseGivesSpaceBackWhenItIsShort(t *testing.T) {
	for name, c := range map[string]struct {
		size    int
		restart bool
	}{
		"in the log alone":           {3 << 20, false},
		"on several levels":          {32 << 20, false},
		"after a kill on a low disk": {10 << 20, true},
	} {
		t.Run(name, func(t *testing.T) {
			disk, dir := newSmallDisk(t, 1<<30), t.TempDir()
			db := open(t, dir)
			records := fillAndDelete(t, db, c.size)
			if c.restart {
				dir = restart(t, dir)
				check(t, db.Close())
			}
			// The disk has space for a node to go on only once three quarters of that are back.
			disk.size.Store(Reserve + int64(c.size/2))
			if c.restart {
				db = open(t, dir)
			}
			eventually(t, "the space is back", func() bool {
				used, free, err := db.Space()
				return err == nil && free >= used+Reserve
			})
			if least := disk.least.Load(); least < MinFree/2 {
				t.Errorf("meanwhile only %d bytes were free", least)
			}
			wantKeptRecords(t, db, records)
			check(t, db.Commit(new(Batch)))
			check(t, db.Close())
			wantKeptRecords(t, open(t, dir), records)
		})
	}
}

func TestReclaimingNeverTakesTheLastSpace(t *testing.T) {
	disk := newSmallDisk(t, 1<<30)
	db := open(t, t.TempDir())
	records := fillAndDelete(t, db, 1<<20)
	used, _, err := db.Space()
	check(t, err)
	disk.size.Store(used + MinFree + 1<<20)
	_, before := db.position()
	if err := db.flushLog(); !errors.Is(err, ErrFull) {
		t.Errorf("got %v", err)
	}
	if _, after := db.position(); after != before {
		t.Errorf("it made %d commits", after-before)
	}
	wantKeptRecords(t, db, records)
	put(t, db, "the database goes on")
}
