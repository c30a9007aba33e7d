package acceptor

import (
	"fmt"
	"slices"

	"github.com/paxoscommit/paxoscommit/wire"
)

// Learn notes a decision that a node established from acceptors, and reports
// whether it is news. It panics on a second, different decision: the protocol
// is then broken, and the node must finish no more branches.
func (r *Record) Learn(d wire.Decision) (changed bool) {
	if r.Decision.Outcome == wire.Undecided {
		r.Decision = d
		return true
	}
	if !r.Decision.Equal(d) {
		panic(fmt.Sprintf("acceptor: %v was decided twice: %v, then %v", r.Tx, r.Decision, d))
	}
	return false
}

// Finish notes that branches have committed, and reports whether that is news.
// It ignores those that it does not know to be on the roster.
func (r *Record) Finish(branches ...wire.Instance) (changed bool) {
	roster := r.Roster()
	for _, m := range roster {
		if slices.Contains(branches, m.Branch) && !slices.Contains(r.Finished, m.Branch) {
			r.Finished = slices.Grow(r.Finished, len(roster)-len(r.Finished))
			r.Finished = append(r.Finished, m.Branch)
			changed = true
		}
	}
	return changed
}

// Closed reports whether the transaction needs no more care from this acceptor's
// node: every branch has committed, or none ever will. A prepared branch of an
// aborted transaction is left to the sweep.
func (r *Record) Closed() bool {
	if roster := r.Roster(); len(roster) > 0 && len(r.Finished) == len(roster) {
		return true
	}
	// Only ballot 0 can bring a set of branches into the roster's instance. So if the
	// initiator proposed aborted there, nothing else can ever be chosen.
	a := r.accepted(wire.RosterInstance)
	initiatorAborted := a != nil && a.Bal.IsZero() && a.Vote.Value == wire.ValueAborted
	return r.Forgotten || r.Decision.Outcome == wire.Aborted || initiatorAborted
}

// Unfinished reports whether the transaction is known to have committed, and a
// branch is not known to have. Such a record is never forgotten.
func (r *Record) Unfinished() bool { return r.Decision.Outcome == wire.Committed && !r.Closed() }

// Roster returns the one set of branches that the initiator proposed, if known.
func (r *Record) Roster() []wire.Member {
	if r.Decision.Outcome != wire.Undecided {
		return r.Decision.Roster
	}
	if a := r.accepted(wire.RosterInstance); a != nil {
		return a.Vote.Roster
	}
	return nil
}
