package badgerdb

import (
	"fmt"
	"slices"

	"github.com/dgraph-io/badger/v4"
)

// A badger transaction holds 15% of the memtable: about 600 KiB or 6,500
// entries. A Batch is full at under half of that.
const (
	fullBytes   = 256 << 10
	fullEntries = 2048
)

// maxValue bounds a value, so that none goes into badger's separate value log. Badger
// does not report errors in reading that log.
const maxValue = 512 << 10

// The keys of callers lie between these two. None is firstKey, and none starts with lastKey.
var (
	firstKey = []byte{0}
	lastKey  = []byte{0xff}
)

// A Batch is a set of writes. It keeps the slices given to it until it is
// committed. The zero Batch is empty.
type Batch struct {
	entries []entry
	bytes   int
}

type entry struct {
	key, value []byte
	delete     bool
}

// Put sets key, which starts with neither 0 nor 0xff, to value.
func (b *Batch) Put(key, value []byte) {
	b.entries = append(b.entries, entry{key: key, value: value})
	b.bytes += len(key) + len(value)
}

// Delete removes key.
func (b *Batch) Delete(key []byte) {
	b.entries = append(b.entries, entry{key: key, delete: true})
	b.bytes += len(key)
}

// Full reports whether b must be committed before more is added. A batch that
// is not full can take another 256 KiB in 2,048 entries.
func (b *Batch) Full() bool { return b.bytes >= fullBytes || len(b.entries) >= fullEntries }

func (b *Batch) deletes() bool {
	return slices.ContainsFunc(b.entries, func(e entry) bool { return e.delete })
}

func (b *Batch) apply(txn *badger.Txn) (err error) {
	for _, e := range b.entries {
		switch {
		case e.delete:
			err = txn.Delete(e.key)
		case len(e.value) > maxValue:
			err = fmt.Errorf("a value of %d bytes is over the limit of %d", len(e.value), maxValue)
		default:
			err = txn.Set(e.key, e.value)
		}
		if err != nil {
			return err
		}
	}
	// Compaction drops tombstones. If a batch left nothing else, its version would vanish
	// from the tables, and Open would take it for a lost write.
	if b.entries[len(b.entries)-1].delete {
		return txn.Set(lastKey, nil)
	}
	return nil
}
