package replica

import (
	"slices"

	"github.com/paxoscommit/paxoscommit/acceptor"
	"github.com/paxoscommit/paxoscommit/wire"
)

// These answer after the loss of a majority, so they work while the node does not serve. They
// change nothing.

// OpenAfter returns the first transactions whose records are open, in the order of CompareIDs
// from after the given one, which is zero at first.
func (r *Replica) OpenAfter(after wire.TxID, most int) (ids []wire.TxID) {
	for _, t := range r.table.order {
		if t.open() && CompareIDs(t.Tx, after) > 0 {
			ids = append(ids, t.Tx)
		}
	}
	slices.SortFunc(ids, CompareIDs)
	return ids[:min(len(ids), most)]
}

// Record returns the node's record of a transaction, which must not be modified or kept.
func (r *Replica) Record(id wire.TxID) *acceptor.Record { return r.table.peek(id) }
