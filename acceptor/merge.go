package acceptor

import (
	"slices"

	"github.com/paxoscommit/paxoscommit/wire"
)

// Report returns a copy of the record, as an acceptor of the epoch tells it.
func (r *Record) Report(epoch wire.Epoch) wire.Report {
	return wire.Report{
		Tx: r.Tx, Epoch: epoch, MBal: r.MBal, Accepted: slices.Clone(r.Accepted), Decision: r.Decision, Finished: slices.Clone(r.Finished),
	}
}

// Merge takes another acceptor's record in a state transfer. It keeps the higher promise,
// and in each instance the vote of the higher ballot. Merging a majority's records is
// phase 1 for every later ballot, so whatever they had chosen stays the only choice.
func (r *Record) Merge(other wire.Report) (changed bool) {
	if r.MBal.Less(other.MBal) {
		r.MBal = other.MBal
		changed = true
	}
	for _, theirs := range other.Accepted {
		if ours := r.accepted(theirs.Vote.Instance); ours == nil {
			r.Accepted = append(r.Accepted, theirs)
			changed = true
		} else if ours.Bal.Less(theirs.Bal) {
			*ours = theirs
			changed = true
		}
	}
	if other.Decision.Outcome != wire.Undecided && r.Learn(other.Decision) {
		changed = true
	}
	return r.Finish(other.Finished...) || changed
}
