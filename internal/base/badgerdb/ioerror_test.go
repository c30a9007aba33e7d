package badgerdb

import (
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/dgraph-io/badger/v4/table"
	"github.com/dgraph-io/badger/v4/y"
)

func wantIOError(t *testing.T, err error, cause error) {
	t.Helper()
	if !errors.Is(err, ErrIO) || !errors.Is(err, cause) || errors.Is(err, ErrDamaged) {
		t.Errorf("got %v, want the I/O error %q", err, cause)
	}
}

// restart returns a copy of dir, as the next process would find it. A database that has met an
// I/O error keeps its own directory locked.
func restart(t *testing.T, dir string) string {
	t.Helper()
	again := t.TempDir()
	// Badger may still be writing a table, so the copy counts only if no file has come, gone or grown.
	eventually(t, "the files are copied", func() bool {
		before := fileSizes(dir)
		return os.RemoveAll(again) == nil && os.CopyFS(again, os.DirFS(dir)) == nil && maps.Equal(before, fileSizes(dir))
	})
	return again
}

func fileSizes(dir string) map[string]int64 {
	sizes := make(map[string]int64)
	files, _ := os.ReadDir(dir)
	for _, file := range files {
		if info, err := file.Info(); err == nil {
			sizes[file.Name()] = info.Size()
		}
	}
	return sizes
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(2 * time.Minute); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("waited in vain until %s", what)
		}
	}
}

// occupy makes badger fail to create a table, and nothing else.
func occupy(t *testing.T, dir string, id uint64) {
	check(t, os.WriteFile(table.NewFilename(id, dir), nil, 0o600))
}

func numberedBatch(number int) *Batch {
	b := new(Batch)
	for i := range batchParts {
		b.Put(part(number, i))
	}
	return b
}

// commitUntilFailure gives up after several logs.
func commitUntilFailure(db *DB) (acknowledged int, err error) {
	for ; acknowledged < 300; acknowledged++ {
		if err := db.Commit(numberedBatch(acknowledged)); err != nil {
			return acknowledged, err
		}
	}
	return acknowledged, nil
}

func TestTheCauseIsFoundInBadgersText(t *testing.T) {
	for _, errno := range []syscall.Errno{
		syscall.EIO, syscall.ENOSPC, syscall.EDQUOT, syscall.EROFS, syscall.EACCES, syscall.EPERM,
		syscall.EMFILE, syscall.ENFILE, syscall.ENOMEM, syscall.ESTALE,
	} {
		cause := &fs.PathError{Op: "open", Path: "00001.mem", Err: errno}
		wantIOError(t, fromBadger(y.Wrap(errors.Join(cause, errors.New("unable to open")), "newMemTable")), errno)
		wantIOError(t, fromBadger(y.Wrap(errno, "while calling msync")), errno)
		wantIOError(t, asDamage("00001.mem", cause), errno)
	}
	if err := fromBadger(errors.New("Key cannot be empty")); errors.Is(err, ErrIO) {
		t.Errorf("got %v", err)
	}
}

func TestAFaultInAMappingIsDamageOnlyIfTheFileIs(t *testing.T) {
	im := oneTable(t)
	for _, whole := range []bool{true, false} {
		dir := t.TempDir()
		im.write(t, dir)
		mapped, err := openTable(dir, 1)
		check(t, err)
		// The pages of a truncated file fault just as those that the disk cannot read.
		if check(t, os.Truncate(table.NewFilename(1, dir), 0)); whole {
			im.write(t, dir)
		}
		err = mapped.verifyRange(tableKey(0), tableKey(tableKeys), false)
		if mapped.close(); whole {
			wantIOError(t, err, syscall.EIO)
		} else if !errors.Is(err, ErrDamaged) {
			t.Errorf("a truncated table: got %v", err)
		}
	}
}

func TestAnIOErrorInAReadIsNotRecordedAsDamage(t *testing.T) {
	dir := t.TempDir()
	oneTable(t).write(t, dir)
	db, path := open(t, dir), table.NewFilename(1, dir)
	check(t, errors.Join(os.Rename(path, path+".away"), os.Symlink(filepath.Base(path), path)))
	_, err := db.Get(tableKey(0), func([]byte) error { return nil })
	wantIOError(t, err, syscall.ELOOP)
	wantIOError(t, db.Scan(nil, func(_, _ []byte) error { return nil }), syscall.ELOOP)
	check(t, errors.Join(os.Rename(path+".away", path), db.Close()))
	wantTableKeys(t, open(t, dir))
}

func wantTableKeys(t *testing.T, db *DB) {
	t.Helper()
	n := 0
	check(t, db.Scan([]byte("key"), func(_, _ []byte) error { n++; return nil }))
	if n != tableKeys {
		t.Errorf("%d keys are left, of %d", n, tableKeys)
	}
}

// Left to itself, badger would try again for ever, and in the end Commit and Close would hang.
func TestATableThatCannotBeWrittenStopsTheDatabase(t *testing.T) {
	dir := t.TempDir()
	db := open(t, dir)
	occupy(t, dir, 1)
	batches, err := commitUntilFailure(db)
	wantIOError(t, err, syscall.EEXIST)
	wantIOError(t, db.Close(), syscall.EEXIST)
	wantBatches(t, restart(t, dir), batches)
}

func TestALogThatCannotBeCreatedStopsTheDatabase(t *testing.T) {
	dir := t.TempDir()
	db := open(t, dir)
	next := filepath.Join(dir, "00002.mem")
	check(t, os.Symlink(filepath.Base(next), next))
	batches, err := commitUntilFailure(db)
	wantIOError(t, err, syscall.ELOOP)
	_, err = db.Get([]byte("a"), nil)
	wantIOError(t, err, syscall.ELOOP)
	wantIOError(t, db.Close(), syscall.ELOOP)
	check(t, os.Remove(next))
	wantBatches(t, restart(t, dir), batches)
}

// Badger ignores the error, and goes on to delete the tables that it was merging.
func TestACompactionThatCannotWriteLosesNothing(t *testing.T) {
	for name, c := range map[string]struct {
		obstruct func(dir string)
		want     error
	}{
		"one table":  {func(dir string) { occupy(t, dir, 4) }, errTableLost},
		"every file": {func(dir string) { check(t, os.Symlink(undoFile, filepath.Join(dir, undoFile))) }, syscall.ELOOP},
	} {
		t.Run(name, func(t *testing.T) {
			dir := twoLevels(t)
			db := open(t, dir)
			put(t, db, "logged")
			c.obstruct(dir)
			wantIOError(t, db.flatten(), c.want)
			_, err := db.Get(tableKey(0), nil)
			wantIOError(t, err, c.want)
			wantIOError(t, db.Commit(new(Batch)), c.want)
			wantIOError(t, db.Close(), c.want)

			if errors.Is(c.want, syscall.ELOOP) {
				check(t, os.Remove(filepath.Join(dir, undoFile)))
			}
			wantKeys(t, open(t, restart(t, dir)), "a", "logged", "z")
		})
	}
}
