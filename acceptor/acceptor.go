// Package acceptor holds the acceptor's actions of Paxos Commit, Phase1b and
// Phase2b. It does no I/O.
package acceptor

import (
	"slices"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/wire"
)

// maxAtBallotZero leaves enough instances for a recovery's votes, so that those are never
// refused for being too many.
const maxAtBallotZero = limit.Instances - wire.MaxBranches - 1

// A Record is one acceptor's state for one transaction: the specification's
// aState for all of the transaction's instances. A Record with only Tx set is
// the initial state.
type Record struct {
	Tx wire.TxID
	// MBal is one promise for every instance, also those not yet heard of.
	MBal     ballot.Ballot
	Accepted []wire.Accepted

	// These two only save work. If a crash loses them, a recovery finds them again.
	Decision wire.Decision
	Finished []wire.Instance

	// Heard is what peers have told of a transaction that stayed in doubt: its roster, and its
	// outcome if the votes had shown that. It is kept for the loss of a majority, and takes no
	// part in the protocol.
	Heard wire.Decision

	// Forgotten marks what is left of a record below the global garbage-collection
	// watermark, for its store to drop.
	Forgotten bool
}

// Phase1b answers m. When changed is true, the record must be synced to disk
// before this reply or any later one is sent.
//
// A repeated Phase1a is answered again, so a lost reply costs no new ballot.
func (r *Record) Phase1b(m wire.Phase1a) (reply wire.Message, changed bool) {
	if r.Decision.Outcome != wire.Undecided {
		return wire.Decided{Tx: r.Tx, Decision: r.Decision}, false
	}
	if m.Bal.IsZero() || m.Bal.Less(r.MBal) {
		return r.refuse(wire.RefusedPromised), false
	}
	changed = r.MBal != m.Bal
	r.MBal = m.Bal
	return wire.Phase1b{Tx: r.Tx, MBal: r.MBal, Accepted: slices.Clone(r.Accepted)}, changed
}

// Phase2b accepts all of m's votes or none. When changed is true, the record
// must be synced to disk before this reply or any later one is sent.
func (r *Record) Phase2b(m wire.Phase2a) (reply wire.Message, changed bool) {
	if r.Decision.Outcome != wire.Undecided {
		return wire.Decided{Tx: r.Tx, Decision: r.Decision}, false
	}
	if m.Bal.Less(r.MBal) {
		return r.refuse(wire.RefusedPromised), false
	}
	fresh := 0
	for _, v := range m.Votes {
		if a := r.accepted(v.Instance); a == nil {
			fresh++
		} else if a.Bal == m.Bal && !a.Vote.Equal(v) {
			return r.refuse(wire.RefusedConflict), false
		}
	}
	if m.Bal.IsZero() && len(r.Accepted)+fresh > maxAtBallotZero {
		return r.refuse(wire.RefusedInstances), false
	}

	changed = r.MBal != m.Bal || fresh > 0
	r.MBal = m.Bal
	r.Accepted = slices.Grow(r.Accepted, fresh)
	for _, v := range m.Votes {
		if a := r.accepted(v.Instance); a == nil {
			r.Accepted = append(r.Accepted, wire.Accepted{Bal: m.Bal, Vote: v})
		} else if a.Bal != m.Bal {
			*a = wire.Accepted{Bal: m.Bal, Vote: v}
			changed = true
		}
	}
	return wire.Phase2b(m), changed
}

func (r *Record) refuse(why wire.Refusal) wire.Message {
	return wire.Refused{Tx: r.Tx, MBal: r.MBal, Reason: why}
}

func (r *Record) accepted(ins wire.Instance) *wire.Accepted {
	for i := range r.Accepted {
		if r.Accepted[i].Vote.Instance == ins {
			return &r.Accepted[i]
		}
	}
	return nil
}
