package badgerdb

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, dir string) *DB {
	t.Helper()
	db, err := Open(dir)
	check(t, err)
	t.Cleanup(func() { db.Close() })
	return db
}

func put(t *testing.T, db *DB, keys ...string) {
	t.Helper()
	var b Batch
	for _, key := range keys {
		b.Put([]byte(key), []byte(strings.ToUpper(key)))
	}
	check(t, db.Commit(&b))
}

func wantEntries(t *testing.T, db *DB, prefix string, want ...string) {
	t.Helper()
	var got []string
	check(t, db.Scan([]byte(prefix), func(key, value []byte) error {
		got = append(got, fmt.Sprintf("%s=%s", key, value))
		return nil
	}))
	if !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestWritesApplyInOrderAndLast(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "new", "store")
	db := open(t, dir)
	put(t, db, "k3", "k1", "k2", "j", "l")
	var b Batch
	b.Put([]byte("k2"), []byte("overwritten"))
	b.Delete([]byte("k2"))
	b.Delete([]byte("k3"))
	b.Put([]byte("k3"), []byte("back"))
	check(t, db.Commit(&b))
	check(t, db.Close())

	db = open(t, dir)
	wantEntries(t, db, "k", "k1=K1", "k3=back")
	errUse := errors.New("from the callback")
	if found, err := db.Get([]byte("k1"), func([]byte) error { return errUse }); !found || !errors.Is(err, errUse) {
		t.Errorf("a key that is there: %v, %v", found, err)
	}
	if found, err := db.Get([]byte("k2"), nil); found || err != nil {
		t.Errorf("a deleted key: %v, %v", found, err)
	}
}

func TestAFailedCommitWritesNothingAndIsFinal(t *testing.T) {
	db := open(t, t.TempDir())
	var b Batch
	b.Put([]byte("first"), nil)
	b.Put(nil, []byte("badger refuses an empty key"))
	failure := db.Commit(&b)
	b.Put([]byte("later"), nil)
	if err := db.Commit(&b); failure == nil || !errors.Is(err, failure) {
		t.Errorf("got %v and then %v, want one error twice", failure, err)
	}
	wantEntries(t, db, "")
}

func TestEmptyLogFilesDoNotStopOpen(t *testing.T) {
	dir := t.TempDir()
	db := open(t, dir)
	put(t, db, "a")
	check(t, db.Close())
	for _, name := range []string{"00007.mem", "00008.mem", "000007.vlog", "000008.vlog"} {
		check(t, os.WriteFile(filepath.Join(dir, name), nil, 0o600))
	}
	db = open(t, dir)
	put(t, db, "b")
	wantEntries(t, db, "", "a=A", "b=B")
}

func TestASecondOpenIsRefusedAndRepairsNothing(t *testing.T) {
	dir := t.TempDir()
	db := open(t, dir)
	unsized := filepath.Join(dir, "00099.mem")
	check(t, os.WriteFile(unsized, nil, 0o600))
	if _, err := Open(dir); err == nil || !strings.Contains(err.Error(), "in use") {
		t.Errorf("got %v, want a refusal", err)
	}
	check(t, os.Remove(unsized))
	put(t, db, "a")
	wantEntries(t, db, "", "a=A")
}

func TestAnAlmostFullBatchHasThePromisedCapacity(t *testing.T) {
	const spareBytes, spareEntries, keySize = 256 << 10, 2048, 8
	db := open(t, t.TempDir())
	for _, entries := range []int{spareEntries, 3, 2, 1} {
		var b Batch
		n := 0
		add := func(entries, size int) {
			for i := range entries {
				n++
				b.Put(fmt.Appendf(nil, "%0*d", keySize, n), bytes.Repeat([]byte{1}, (size+i)/entries-keySize))
			}
		}
		if add(fullEntries-1, fullBytes-1); b.Full() {
			t.Fatal("full one entry and one byte early")
		}
		if add(entries, spareBytes); !b.Full() {
			t.Fatal("not full")
		}
		if check(t, db.Commit(&b)); b.Full() {
			t.Fatal("still full after Commit")
		}
		if found, err := db.Get(fmt.Appendf(nil, "%0*d", keySize, n), func([]byte) error { return nil }); !found {
			t.Errorf("the last of %d entries is missing: %v", n, err)
		}
	}
}
