package badgerdb

import (
	"bytes"
	"cmp"
	"errors"
	"slices"

	"github.com/dgraph-io/badger/v4"
)

// Get passes the value of key to use, which must not keep it. It reports whether
// there is one.
func (d *DB) Get(key []byte, use func(value []byte) error) (found bool, err error) {
	if err := d.tables.verifyRead(key, key, false); err != nil {
		return false, err
	}
	err = d.view(func(txn *badger.Txn) error {
		item, err := txn.Get(key)
		if errors.Is(err, badger.ErrKeyNotFound) {
			return nil
		} else if err != nil {
			return err
		}
		found = true
		return item.Value(use)
	})
	if err != nil {
		return found, cmp.Or(d.tables.verifyRead(key, key, false), err)
	}
	return found, d.tables.err()
}

func (d *DB) view(read func(*badger.Txn) error) error {
	return recoverPanics(func() error {
		err := d.db.View(read)
		return cmp.Or(d.compactions.verify(), err)
	})
}

// Scan passes each entry whose key has the prefix to use, as Ascend does.
func (d *DB) Scan(prefix []byte, use func(key, value []byte) error) error {
	// high is the least key above all those that have the prefix.
	high := lastKey
	for i, b := range prefix {
		if b < 0xff {
			high = slices.Concat(prefix[:i], []byte{b + 1})
		}
	}
	return d.Ascend(prefix, high, func(key, value []byte) (bool, error) { return true, use(key, value) })
}

// Ascend passes to use the entries with low <= key < high, in key order, for as long
// as it returns true. use must keep neither slice. What it was given has been
// verified only once Ascend returns nil.
func (d *DB) Ascend(low, high []byte, use func(key, value []byte) (more bool, err error)) error {
	w := walk{low: low, high: high, use: use}
	return w.run(d, low, high)
}

// Descend is Ascend from the other end.
func (d *DB) Descend(low, high []byte, use func(key, value []byte) (more bool, err error)) error {
	w := walk{low: low, high: high, use: use, reverse: true}
	return w.run(d, high, low)
}

// A walk is one call of Ascend or Descend. It asks badger for every version of each key,
// and picks the newest itself. If badger picked, then in looking for one more live entry it
// could pass over any number of tombstones beyond the range.
type walk struct {
	low, high []byte
	reverse   bool
	use       func(key, value []byte) (bool, error)
	stoppedAt []byte // the key for which use returned false, if it did
}

// run verifies the blocks at the start before badger seeks in them. It verifies the rest
// afterwards, because only then is it known how far the walk went.
func (w *walk) run(d *DB, from, to []byte) error {
	if err := d.tables.verifyRead(from, from, w.reverse); err != nil {
		return err
	}
	err := d.view(func(txn *badger.Txn) error { return w.iterate(txn, from) })
	if w.stoppedAt != nil {
		to = w.stoppedAt
	}
	return cmp.Or(d.tables.verifyRead(from, to, w.reverse), err)
}

func (w *walk) iterate(txn *badger.Txn, from []byte) (err error) {
	it := txn.NewIterator(badger.IteratorOptions{Reverse: w.reverse, AllVersions: true})
	defer it.Close()
	// The range excludes high, which is where a descent starts.
	for it.Seek(from); it.Valid() && bytes.Equal(it.Item().Key(), w.high); {
		it.Next()
	}
	var key, previous, value []byte
	for it.Valid() {
		key, previous = it.Item().KeyCopy(previous), key // the two buffers take turns
		if bytes.Compare(key, w.low) < 0 || bytes.Compare(key, w.high) >= 0 {
			break
		}
		descended := bytes.Compare(key, previous) < 0
		if previous != nil && descended != w.reverse {
			return errors.New("keys are out of order")
		}
		var newest uint64
		live := false
		for ; it.Valid() && bytes.Equal(it.Item().Key(), key); it.Next() {
			if item := it.Item(); item.Version() > newest {
				newest = item.Version()
				live = !item.IsDeletedOrExpired()
				if value, err = item.ValueCopy(value); err != nil {
					return err
				}
			}
		}
		if !live {
			continue
		}
		if more, err := w.use(key, value); err != nil {
			return err
		} else if !more {
			w.stoppedAt = key
			break
		}
	}
	return nil
}
