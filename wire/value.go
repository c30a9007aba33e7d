package wire

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/paxoscommit/paxoscommit/ballot"
)

// Limits that the codec enforces.
const (
	// MaxBranches is the size of the largest roster.
	MaxBranches = 64
	// MaxInstances bounds the instances that one acceptor holds for one
	// transaction, those of branches that never made the roster included.
	MaxInstances = 256
	// MaxName is the longest name of a resource or a node, in bytes.
	MaxName = 63
	// MaxResources is the most resources that a node may have.
	MaxResources = 1024
)

// A StoreID identifies durable state: a node's store, or the database that
// holds a branch. A store that is lost and made again has another. Zero is no
// store's id.
type StoreID uint64

// String returns the id in hexadecimal.
func (s StoreID) String() string { return fmt.Sprintf("%016x", uint64(s)) }

// A Member is a branch on a roster.
type Member struct {
	Branch   Instance
	Resource string
	Store    StoreID // only this store can show that the branch is finished
	Serial   uint64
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
}

// Equal reports whether v and w are the same value for the same instance.
func (v Vote) Equal(w Vote) bool {
	return v.Instance == w.Instance && v.Value == w.Value && slices.Equal(v.Roster, w.Roster)
}

// Accepted is the last vote that an acceptor accepted in an instance: the
// specification's bal and val.
type Accepted struct {
	Bal  ballot.Ballot
	Vote Vote
}

// An Outcome is the fate of a transaction or of a branch.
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
	return d.Outcome == e.Outcome && slices.Equal(d.Roster, e.Roster)
}

// A Node is one acceptor of a membership.
type Node struct {
	Name  string
	Store StoreID
}

// A Membership is the acceptor set of one epoch. A node's position in Nodes is
// its ballot.Acceptor.
type Membership struct {
	Cluster Tag
	Epoch   Epoch
	Nodes   []Node
}

// FirstMembership returns the membership that founders form. The tag derives
// from their stores, so a cluster that is wiped and formed again has another.
func FirstMembership(founders []Node) Membership {
	var stores []byte
	for _, n := range founders {
		stores = binary.BigEndian.AppendUint64(stores, uint64(n.Store))
	}
	sum := sha256.Sum256(stores)
	return Membership{Cluster: Tag(binary.BigEndian.Uint64(sum[:]) & max48), Epoch: 1, Nodes: founders}
}

// Acceptor returns the position of the node that has the given store.
func (m Membership) Acceptor(store StoreID) (ballot.Acceptor, bool) {
	i := slices.IndexFunc(m.Nodes, func(n Node) bool { return n.Store == store })
	return ballot.Acceptor(max(i, 0)), i >= 0
}

// Owns reports whether these acceptors decide the transaction.
func (m Membership) Owns(id TxID) bool { return id.Cluster == m.Cluster && id.Epoch == m.Epoch }
