package wire

import (
	"time"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/pack"
)

// A Message is one of this package's message types, by value. No message names
// its sender: the connection that it came over does.
type Message interface {
	encode(*pack.Writer)
}

// Phase1a asks for a promise in every instance of a transaction at once.
type Phase1a struct {
	Tx  TxID
	Bal ballot.Ballot
}

// Phase1b promises MBal in every instance of a transaction. An instance that is
// not in Accepted has accepted nothing.
type Phase1b struct {
	Tx       TxID
	MBal     ballot.Ballot
	Accepted []Accepted
}

// Phase2a proposes values for some instances of a transaction.
type Phase2a struct {
	Tx    TxID
	Bal   ballot.Ballot
	Votes []Vote
}

// Phase2b says that the sender has durably accepted Votes at Bal.
type Phase2b struct {
	Tx    TxID
	Bal   ballot.Ballot
	Votes []Vote
}

// Refused answers a Phase1a or Phase2a that the sender did not act on. It only
// saves its receiver a timeout.
type Refused struct {
	Tx     TxID
	MBal   ballot.Ballot
	Reason Refusal
}

// A Refusal says why an acceptor refused.
type Refusal uint8

// The reasons for a refusal.
const (
	RefusedPromised Refusal = iota + 1 // it has promised the higher ballot MBal
	RefusedConflict                    // it holds another value for this instance and ballot
	RefusedFull                        // it is at a limit
	RefusedForeign                     // the transaction is another cluster's or another epoch's
)

// Decided is the specification's Commit or Abort message. Only nodes send it.
type Decided struct {
	Tx       TxID
	Decision Decision
}

// Recover asks a node to establish the outcome, answer with Decided, and finish
// the branches. It aborts a transaction that has not yet committed.
type Recover struct {
	Tx TxID
}

// Finished says that these branches have committed in the stores that hold them.
type Finished struct {
	Tx       TxID
	Branches []Instance
}

// Heartbeat shows that its sender is alive, and asks for a Pulse.
type Heartbeat struct {
	Sent time.Duration // on the sender's own monotonic clock
}

// Pulse answers a Heartbeat.
type Pulse struct {
	Sent   time.Duration // echoed
	WallMs int64         // the node's wall clock
}

// Suspect says that the sender cannot see an initiator, and asks for a Sighting.
type Suspect struct {
	Initiator Incarnation
}

// Sighting answers Suspect.
type Sighting struct {
	Initiator Incarnation
	Alive     bool
}

// Founding tells a peer how far the sender is in forming the cluster.
type Founding struct {
	Founders []Node // as durably recorded; empty until the sender has met them all
	Formed   bool
}

// Hello opens a connection to a node.
type Hello struct {
	Node      Node        // set by a node
	Initiator Incarnation // set by an application
}

// Welcome answers Hello.
type Welcome struct {
	Node       Node
	Membership Membership // zero until the cluster has formed
	WallMs     int64
	Resources  []string // the resources whose branches the node can finish
}

// StatusRequest asks a node for its Status.
type StatusRequest struct{}

// Status is what one node knows of the cluster's health.
type Status struct {
	InDoubt   uint32 // transactions
	Resources []ResourceStatus
}

// ResourceStatus is the result of a node's last sweep of a resource.
type ResourceStatus struct {
	Name      string
	Reachable bool
	Foreign   uint32 // prepared branches of other clusters, which the node leaves alone
}
