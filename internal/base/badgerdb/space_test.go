package badgerdb

import (
	"errors"
	"testing"
	"time"
)

func TestAFullDiskFailsCleanlyAndLosesNothing(t *testing.T) {
	disk := newSmallDisk(t, MinFree+12<<20)
	reclaimPeriod = time.Hour // nothing is deleted, so only the caller takes space
	dir := t.TempDir()
	db, batches := open(t, dir), 0
	for ; ; batches++ {
		var b Batch
		for i := range batchParts {
			b.Put(part(batches, i))
		}
		if err := db.Commit(&b); errors.Is(err, ErrFull) {
			break
		} else if _, free, _ := db.Space(); err != nil || free < closeFree {
			t.Fatalf("batch %d left %d bytes free, with %v", batches, free, err)
		}
	}
	check(t, db.Close())
	if _, err := Open(dir); !errors.Is(err, ErrFull) || errors.Is(err, ErrDamaged) || batches == 0 {
		t.Fatalf("after %d batches: %v", batches, err)
	}
	disk.size.Store(2 * disk.size.Load())
	wantBatches(t, dir, batches)
}
