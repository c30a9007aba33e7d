package storage

import (
	"bytes"

	"github.com/paxoscommit/paxoscommit/wire"
)

const slotBits = 16

// A closedFilter shows, without a read from disk and in fixed memory, that most new
// transactions have no closed record. Like a Bloom filter it errs only one way, whatever the
// clocks did. It may suspect a new transaction, which costs one read. It never misses a
// closed record, which would break a promise that the record holds.
type closedFilter struct {
	// lastKey is the greatest record key when the store was opened. It covers the records
	// that were closed before then.
	lastKey []byte
	// startsMs covers those closed since. Each id hashes to a slot, which holds one more
	// than the latest start time among its closed records.
	startsMs [1 << slotBits]int64
}

func (f *closedFilter) slot(id wire.TxID) *int64 {
	const fibonacci = 0x9e3779b97f4a7c15 // 2^64 over the golden ratio, which spreads consecutive ids
	hash := (uint64(id.Initiator) + id.Counter) * fibonacci
	return &f.startsMs[hash>>(64-slotBits)]
}

// add notes that the transaction's record has closed.
func (f *closedFilter) add(id wire.TxID) {
	slot := f.slot(id)
	*slot = max(*slot, id.StartMs+1)
}

// neverClosed reports whether the transaction, whose record has the given key, certainly
// has no closed record.
func (f *closedFilter) neverClosed(id wire.TxID, key []byte) bool {
	return id.StartMs >= *f.slot(id) && bytes.Compare(key, f.lastKey) > 0
}
