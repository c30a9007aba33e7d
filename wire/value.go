package wire

import (
	"fmt"
	"slices"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/base/limit"
)

// MaxBranches is the size of the largest roster.
const MaxBranches = 64

// maxAccepted allows for the instances that a state transfer merges from several acceptors.
const maxAccepted = 16 * limit.Instances

// A StoreID identifies durable state. It is either the id of a node's store or the identity
// of a database that holds a branch. State that is lost and made again has another id, and
// none has zero.
type StoreID uint64

// String returns the id in hexadecimal.
func (s StoreID) String() string { return fmt.Sprintf("%016x", uint64(s)) }

// A Member is a branch on a roster.
type Member struct {
	Branch   Instance
	Resource string
	Store    StoreID // the database's identity. Only that database can show that the branch is finished
	Serial   uint64
	Origin   Origin // in a Decision, as the branch's vote gave it
}

// sameAs leaves out the origin, which a node of protocol version 1 does not pass on.
func (m Member) sameAs(n Member) bool {
	m.Origin = n.Origin
	return m == n
}

// An Origin says where in its database's history a branch was prepared, in the terms of
// rm.History. It is zero if that is not known.
type Origin struct {
	Term uint64
	// Position is a place in the log of that term. A server whose copy of the log ends
	// before it does not have the branch's commit. One whose copy reaches it has the
	// branch or, if the branch has a serial, tells the truth about that serial.
	Position uint64
}

// A Value is what an instance chooses.
type Value uint8

// The values of an instance.
const (
	ValuePrepared Value = iota + 1
	ValueAborted
)

// String returns "prepared", "aborted" or "none".
func (v Value) String() string {
	switch v {
	case ValuePrepared:
		return "prepared"
	case ValueAborted:
		return "aborted"
	default:
		return "none"
	}
}

// A Vote is a value for an instance. The roster's instance uses ValuePrepared
// to propose the set of branches in Roster, which no other vote has.
type Vote struct {
	Instance Instance
	Value    Value
	Roster   []Member // shared, and never modified
	Origin   Origin   // of a prepared branch. It is evidence, and no part of the value
}

// Equal reports whether v and w are the same value for the same instance.
func (v Vote) Equal(w Vote) bool {
	return v.Instance == w.Instance && v.Value == w.Value && slices.EqualFunc(v.Roster, w.Roster, Member.sameAs)
}

// Accepted is the last vote that an acceptor accepted in an instance: the
// specification's bal and val.
type Accepted struct {
	Bal  ballot.Ballot
	Vote Vote
}

// An Outcome is how a transaction or a branch ends.
type Outcome uint8

// The outcomes. Undecided is the absence of one.
const (
	Undecided Outcome = iota
	Committed
	Aborted
)

// String returns "committed", "aborted" or "undecided".
func (o Outcome) String() string {
	switch o {
	case Committed:
		return "committed"
	case Aborted:
		return "aborted"
	default:
		return "undecided"
	}
}

// A Decision is an outcome and, for a commit, the branches that it covers.
type Decision struct {
	Outcome Outcome
	Roster  []Member // shared, and never modified
}

// Equal reports whether d and e are the same decision.
func (d Decision) Equal(e Decision) bool {
	return d.Outcome == e.Outcome && slices.EqualFunc(d.Roster, e.Roster, Member.sameAs)
}
