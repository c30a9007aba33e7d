package badgerdb

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"github.com/dgraph-io/badger/v4"
)

// compact merges a closed database's tables.
func compact(t *testing.T, dir string) {
	db, err := badger.Open(settings(dir).WithCompactL0OnClose(true))
	check(t, err)
	check(t, db.Close())
}

const tableKeys = 400

func tableKey(i int) []byte { return fmt.Appendf(nil, "key%04d", i) }

// oneTable returns a database with one table of several blocks.
func oneTable(t *testing.T) image {
	dir := t.TempDir()
	db := open(t, dir)
	var b Batch
	for i := range tableKeys {
		b.Put(tableKey(i), bytes.Repeat(tableKey(i), 4))
	}
	check(t, db.Commit(&b))
	check(t, db.Close())
	return snapshot(t, dir)
}

func flip(t *testing.T, rng *rand.Rand, path string, sound []byte, at int) {
	f, err := os.OpenFile(path, os.O_WRONLY, 0)
	check(t, err)
	_, err = f.WriteAt([]byte{sound[at] ^ 1<<rng.IntN(8)}, int64(at))
	check(t, errors.Join(err, f.Close()))
}

func TestDamageAtRunTimeNeverReadsAsAbsence(t *testing.T) {
	rng, im := seeded(t), oneTable(t)
	sound := im["000001.sst"]
	// Each reads every key, and counts those that are right.
	count := func(n *int, at func() int) func(key, value []byte) (bool, error) {
		return func(key, value []byte) (bool, error) {
			if want := tableKey(at()); bytes.Equal(key, want) && bytes.Equal(value, bytes.Repeat(want, 4)) {
				*n++
			}
			return true, nil
		}
	}
	readers := []func(db *DB) (n int, err error){
		func(db *DB) (n int, err error) {
			for i := 0; i < tableKeys && err == nil; i++ {
				_, err = db.Get(tableKey(i), func(value []byte) error {
					_, err := count(&n, func() int { return i })(tableKey(i), value)
					return err
				})
			}
			return n, err
		},
		func(db *DB) (n int, err error) {
			err = db.Ascend([]byte("k"), []byte("l"), count(&n, func() int { return n }))
			return n, err
		},
		func(db *DB) (n int, err error) {
			err = db.Descend([]byte("k"), []byte("l"), count(&n, func() int { return tableKeys - 1 - n }))
			return n, err
		},
	}
	for round := range 12 {
		dir, at := t.TempDir(), rng.IntN(len(sound))
		im.write(t, dir)
		db := open(t, dir)
		flip(t, rng, filepath.Join(dir, "000001.sst"), sound, at)
		n, err := readers[round%len(readers)](db)
		if err == nil && n == tableKeys {
			check(t, db.Close())
			continue
		}
		if !errors.Is(err, ErrDamaged) || !errors.Is(db.Commit(new(Batch)), ErrDamaged) {
			t.Fatalf("round %d, byte %d: read %d of %d keys, with %v", round, at, n, tableKeys, err)
		}
		_ = db.Close()
	}
}

// A descent that starts between two blocks looks into the later one too. If a key there is
// damaged so that it sorts lower, badger takes it for part of the range.
func TestADescentFromBetweenTwoBlocksVerifiesBoth(t *testing.T) {
	im := oneTable(t)
	sound, blocks := im["000001.sst"], 0
	for i := 1; i < tableKeys; i++ {
		// Only a block's first key is stored in full, followed by its inverted version.
		at := bytes.Index(sound, append(tableKey(i), 0xff, 0xff))
		if at < 0 {
			continue
		}
		blocks++
		damaged := bytes.Clone(sound)
		damaged[at+1]--
		dir := t.TempDir()
		im.write(t, dir)
		db := open(t, dir)
		f, err := os.OpenFile(filepath.Join(dir, "000001.sst"), os.O_WRONLY, 0)
		check(t, err)
		_, err = f.Write(damaged)
		check(t, errors.Join(err, f.Close()))

		var keys []string
		err = db.Descend([]byte("k"), append(tableKey(i-1), 'x'), func(key, _ []byte) (bool, error) {
			keys = append(keys, string(key))
			return len(keys) < 2, nil
		})
		if !errors.Is(err, ErrDamaged) {
			t.Errorf("with %s damaged: read %q, with %v", tableKey(i), keys, err)
		}
		_ = db.Close()
	}
	if blocks == 0 {
		t.Fatal("found no block but the first")
	}
}

func TestDamageThatACompactionCopiesIsRefusedForGood(t *testing.T) {
	im, dir := oneTable(t), t.TempDir()
	im.write(t, dir)
	// A second table on another level, so that there is something to flatten.
	compact(t, dir)
	db := open(t, dir)
	put(t, db, "key0100x")
	check(t, db.Close())
	db = open(t, dir)
	const name = "000002.sst"
	sound := snapshot(t, dir)[name]
	flip(t, seeded(t), filepath.Join(dir, name), sound, bytes.Index(sound, bytes.Repeat(tableKey(200), 4)))
	check(t, db.db.Flatten(1))
	if err := db.Close(); !errors.Is(err, ErrDamaged) {
		t.Errorf("Close: %v", err)
	}
	if _, err := Open(dir); !errors.Is(err, ErrDamaged) || snapshot(t, dir)[name] != nil {
		t.Errorf("Open, with the damaged table gone: %v", err)
	}
}
