package badgerdb

import (
	"errors"
	"testing"
)

func TestAFullDiskFailsCleanlyAndLosesNothing(t *testing.T) {
	size := int64(MinFree + 12<<20)
	defer func(was func(string) (int64, error)) { freeSpace = was }(freeSpace)
	freeSpace = func(dir string) (int64, error) {
		used, err := usedSpace(dir)
		return size - used, err
	}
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
	size *= 2
	wantBatches(t, dir, batches)
}
