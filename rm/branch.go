package rm

import (
	"slices"

	"github.com/paxoscommit/paxoscommit/wire"
)

// A State is the specification's rmState.
type State uint8

// The states of a branch. Prepared means that it has voted so: a branch that is
// prepared in its resource and has not voted is still Working.
const (
	Working State = iota
	Prepared
	Committed
	Aborted
)

// String returns the state's name in the specification.
func (s State) String() string {
	return [...]string{"working", "prepared", "committed", "aborted"}[s]
}

// A Branch is the resource manager's state machine for one branch. Only the
// process that began the branch may hold it in state Working, so there is one
// vote at ballot 0.
type Branch struct {
	id    wire.Instance
	state State
}

// NewBranch returns a branch in state Working.
func NewBranch(id wire.Instance) Branch { return Branch{id: id} }

// FoundPrepared returns a branch that a sweep has found. It may have voted, so
// it counts as Prepared.
func FoundPrepared(id wire.Instance) Branch { return Branch{id: id, state: Prepared} }

// State returns the branch's state.
func (b *Branch) State() State { return b.state }

// Outcome returns what must be done to the branch in its resource. While that
// is Undecided, nothing may be.
func (b *Branch) Outcome() wire.Outcome {
	switch b.state {
	case Committed:
		return wire.Committed
	case Aborted:
		return wire.Aborted
	default:
		return wire.Undecided
	}
}

// RMPrepare returns the ballot-0 vote of a branch that its resource has
// prepared. It reports false if the branch has left state Working.
func (b *Branch) RMPrepare() (wire.Vote, bool) {
	if b.state != Working {
		return wire.Vote{}, false
	}
	b.state = Prepared
	return wire.Vote{Instance: b.id, Value: wire.ValuePrepared}, true
}

// RMChooseToAbort aborts the branch and returns its ballot-0 vote. It reports
// false if the branch has left state Working: after voting prepared, nobody
// aborts alone.
func (b *Branch) RMChooseToAbort() (wire.Vote, bool) {
	if b.state != Working {
		return wire.Vote{}, false
	}
	b.state = Aborted
	return wire.Vote{Instance: b.id, Value: wire.ValueAborted}, true
}

// Receive takes the transaction's decision.
func (b *Branch) Receive(d wire.Decision) {
	switch d.Outcome {
	case wire.Committed:
		b.RMRcvCommitMsg(d.Roster)
	case wire.Aborted:
		b.RMRcvAbortMsg()
	case wire.Undecided:
	}
}

// RMRcvCommitMsg commits the branch if it is on the chosen roster. Any other
// branch had no say in the commit, and rolls back.
func (b *Branch) RMRcvCommitMsg(roster []wire.Member) {
	if slices.ContainsFunc(roster, func(m wire.Member) bool { return m.Branch == b.id }) {
		b.state = Committed
	} else {
		b.state = Aborted
	}
}

// RMRcvAbortMsg aborts the branch.
func (b *Branch) RMRcvAbortMsg() { b.state = Aborted }
