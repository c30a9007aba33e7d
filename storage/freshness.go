package storage

import (
	"bytes"

	"github.com/paxoscommit/paxoscommit/wire"
)

const slotBits = 16

// A freshness tells most new transactions from closed ones without a read, in
// fixed memory. It may take a new one for closed, which costs the read, but never
// the reverse, whatever the clocks did.
type freshness struct {
	lastKey []byte // the greatest record key when the store was opened
	// For the records closed since, one more than the latest start of those whose
	// ids hash to each slot.
	startsMs [1 << slotBits]int64
}

func (f *freshness) slot(id wire.TxID) *int64 {
	return &f.startsMs[(uint64(id.Initiator)+id.Counter)*0x9e3779b97f4a7c15>>(64-slotBits)]
}

func (f *freshness) close(id wire.TxID) {
	slot := f.slot(id)
	*slot = max(*slot, id.StartMs+1)
}

// neverClosed takes an id and its key.
func (f *freshness) neverClosed(id wire.TxID, key []byte) bool {
	return id.StartMs >= *f.slot(id) && bytes.Compare(key, f.lastKey) > 0
}
