// Package salvage decides what can still be proved of the transactions in doubt once a majority
// of the nodes is lost. It has no goroutine, socket or clock: its owner gathers the Evidence, and
// Judge is a function of that.
//
// A verdict rests only on facts that nothing later can undo, so it stays true if the lost nodes
// are merely cut off, and go on deciding for applications that still run. There are three:
//
//   - A survivor knows the outcome, which a majority had established.
//   - A database shows how a branch on the roster has ended. Nobody finishes such a branch but with
//     its transaction's outcome, or by hand.
//   - A branch is not on the roster. Only one roster is ever proposed, so that branch rolls back
//     whatever the outcome is.
//
// Nothing else is proof. A survivor's votes may or may not have reached a majority. A transaction
// that no survivor knows may have committed a moment before the loss. A branch that is absent may
// have committed, rolled back, only read, or be yet to prepare.
package salvage

import (
	"slices"

	"github.com/paxoscommit/paxoscommit/acceptor"
	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// Evidence is all that has been gathered. Its parts need not be of one moment.
type Evidence struct {
	Survivors []Survivor
	Databases []Database // those that could be listed
}

// A Survivor is a node of the cluster that has answered. It need not be serving, or a member.
type Survivor struct {
	Name    string
	FenceMs int64
	Records map[wire.TxID]Record
}

// A Record is what one survivor holds of a transaction. It travels as JSON between versions, under
// these field names.
type Record struct {
	Tx       wire.TxID
	Known    wire.Decision   // as replica.Known returns it
	Finished []wire.Instance `json:",omitempty"`
}

// RecordOf returns the evidence in an acceptor's record.
func RecordOf(rec *acceptor.Record) Record {
	return Record{Tx: rec.Tx, Known: replica.Known(rec), Finished: slices.Clone(rec.Finished)}
}

// A Database is what one run of one server has said.
type Database struct {
	Resource string
	Listing  rm.Listing // confirmed by its synchronous standbys, with only the cluster's branches
	// StartedMs is a cluster time by which the server had started, or zero if it cannot tell.
	StartedMs int64
	Outcomes  map[uint64]wire.Outcome // of the Serials
}

// Transactions returns those that a survivor has a record of or a database a branch of, each once,
// by deadline.
func (e Evidence) Transactions() (ids []wire.TxID) {
	for _, s := range e.Survivors {
		for id := range s.Records {
			ids = append(ids, id)
		}
	}
	for _, db := range e.Databases {
		for _, xid := range db.Listing.Branches {
			ids = append(ids, xid.Tx)
		}
	}
	slices.SortFunc(ids, replica.CompareIDs)
	return slices.Compact(ids)
}

// Serials returns the serials whose outcomes a resource is to be asked for.
func (e Evidence) Serials(resource string) (serials []uint64) {
	for _, s := range e.Survivors {
		for _, rec := range s.Records {
			for _, m := range rec.Known.Roster {
				if m.Resource == resource && m.Serial != 0 {
					serials = append(serials, m.Serial)
				}
			}
		}
	}
	slices.Sort(serials)
	return slices.Compact(serials)
}
