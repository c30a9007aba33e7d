package badgerdb

import (
	"bytes"

	"github.com/dgraph-io/badger/v4"
)

// Ascend passes to use the entries with low <= key < high, in key order, for as long
// as it returns true. use must keep neither slice.
func (d *DB) Ascend(low, high []byte, use func(key, value []byte) (more bool, err error)) error {
	return d.walk(low, high, false, use)
}

// Descend is Ascend from the other end.
func (d *DB) Descend(low, high []byte, use func(key, value []byte) (more bool, err error)) error {
	return d.walk(low, high, true, use)
}

// walk asks for every version and picks the newest itself. Otherwise badger, looking
// for one more entry, would pass over any number of tombstones beyond the range.
func (d *DB) walk(low, high []byte, reverse bool, use func(key, value []byte) (bool, error)) error {
	return d.db.View(func(txn *badger.Txn) error {
		it := txn.NewIterator(badger.IteratorOptions{Reverse: reverse, AllVersions: true})
		defer it.Close()
		if reverse {
			for it.Seek(high); it.Valid() && bytes.Equal(it.Item().Key(), high); {
				it.Next()
			}
		} else {
			it.Seek(low)
		}
		var key, value []byte
		for it.Valid() {
			key = it.Item().KeyCopy(key)
			if bytes.Compare(key, low) < 0 || bytes.Compare(key, high) >= 0 {
				break
			}
			var newest uint64
			var deleted bool
			for ; it.Valid() && bytes.Equal(it.Item().Key(), key); it.Next() {
				if item := it.Item(); item.Version() > newest {
					newest, deleted = item.Version(), item.IsDeletedOrExpired()
					var err error
					if value, err = item.ValueCopy(value); err != nil {
						return err
					}
				}
			}
			if deleted {
				continue
			}
			if more, err := use(key, value); !more || err != nil {
				return err
			}
		}
		return nil
	})
}
