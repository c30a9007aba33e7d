// Package leader holds the leader's actions of Paxos Commit: Phase1a, Phase2a
// and Decide. It does no I/O.
package leader

import (
	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A Recovery leads one ballot in all the instances of one transaction. After
// a refusal, start another with a higher ballot.
type Recovery struct {
	tx       wire.TxID
	bal      ballot.Ballot
	promised ballot.Set
	proposal []wire.Vote // set once: one value for each instance and ballot
	tally    Tally
}

// NewRecovery returns the leader of bal, which nobody may have used before.
func NewRecovery(tx wire.TxID, bal ballot.Ballot, acceptors int) *Recovery {
	return &Recovery{tx: tx, bal: bal, tally: NewTally(acceptors)}
}

// Ballot returns the ballot that r leads.
func (r *Recovery) Ballot() ballot.Ballot { return r.bal }

// Phase1a returns the request for promises, to be sent to every acceptor.
func (r *Recovery) Phase1a() wire.Phase1a { return wire.Phase1a{Tx: r.tx, Bal: r.bal} }

// Promised takes an acceptor's Phase1b. What the acceptor has accepted counts
// towards Decide, which spares phase 2 when the values are chosen already.
func (r *Recovery) Promised(from ballot.Acceptor, m wire.Phase1b) {
	if m.MBal != r.bal {
		return
	}
	r.promised = r.promised.With(from)
	r.tally.Reported(from, wire.Report{Tx: r.tx, Epoch: wire.Epoch(r.bal.Epoch), MBal: m.MBal, Accepted: m.Accepted})
}

// Phase2a returns the proposal, to be sent to every acceptor, once a majority
// has promised. For the roster and each of its branches it is the value accepted
// at the highest ballot, or aborted where nothing can have been chosen. Later
// calls return the same proposal.
func (r *Recovery) Phase2a() (wire.Phase2a, bool) {
	if !r.promised.IsMajority(r.tally.acceptors) {
		return wire.Phase2a{}, false
	}
	if r.proposal == nil {
		roster := r.tally.latest(wire.RosterInstance)
		r.proposal = append(r.proposal, roster)
		for _, m := range roster.Roster {
			r.proposal = append(r.proposal, r.tally.latest(m.Branch))
		}
	}
	return wire.Phase2a{Tx: r.tx, Bal: r.bal, Votes: r.proposal, Epoch: wire.Epoch(r.bal.Epoch)}, true
}

// Accepted takes an acceptor's Phase2b.
func (r *Recovery) Accepted(from ballot.Acceptor, m wire.Phase2b) {
	if m.Bal == r.bal {
		r.tally.Count(from, m)
	}
}

// Decide returns the decision that the replies so far prove, as Tally.Decide does.
func (r *Recovery) Decide() wire.Decision { return r.tally.Decide() }
