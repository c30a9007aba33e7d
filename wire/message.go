package wire

import (
	"fmt"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/internal/base/pack"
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
	Epoch Epoch // of the membership in which the proposer counts the replies
}

// Phase2b says that the sender has durably accepted Votes at Bal.
type Phase2b struct {
	Tx    TxID
	Bal   ballot.Ballot
	Votes []Vote
	Epoch Epoch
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
	RefusedPromised  Refusal = iota + 1 // it has promised the higher ballot MBal
	RefusedConflict                     // it holds another value for this instance and ballot
	RefusedFull                         // it holds as many open transactions as it may
	RefusedForeign                      // the transaction is another cluster's
	RefusedInstances                    // the transaction has too many instances
	RefusedDisk                         // its disk is nearly full
	RefusedSealed                       // the transaction is older than the retention, and so below the fence
	RefusedFuture                       // the transaction starts too far ahead, or lasts too long
	RefusedScope                        // the sender's credential does not cover the transaction, or a resource of it
)

// String gives the reason as a clause about the node that refused.
func (r Refusal) String() string {
	switch r {
	case RefusedPromised:
		return "a recovery has begun"
	case RefusedConflict:
		return "it holds another vote for the same branch"
	case RefusedFull:
		return fmt.Sprintf("it is at its limit of %d open transactions or %d votes in them", limit.Open, limit.OpenVotes)
	case RefusedForeign:
		return "the transaction is another cluster's"
	case RefusedInstances:
		return fmt.Sprintf("the transaction is at its limit of %d branches, with those that are not on its roster", limit.Instances-MaxBranches-2)
	case RefusedDisk:
		return "its disk is nearly full"
	case RefusedSealed:
		return "the transaction's deadline is further back than the retention"
	case RefusedFuture:
		return fmt.Sprintf("the transaction is past the limits of a start %v ahead and a timeout of %v", limit.Lead, limit.Timeout)
	case RefusedScope:
		return "the transaction, or a resource of it, is outside what this application's token covers"
	default:
		return fmt.Sprintf("reason %d", uint8(r))
	}
}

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

// Finished says that these branches have committed in the databases that hold them.
type Finished struct {
	Tx       TxID
	Branches []Instance
}

// Query asks an acceptor for its Report. It starts no ballot, unless Holding says
// that the sender has a prepared branch and the transaction is an orphan.
type Query struct {
	Tx      TxID
	Holding bool
}

// A Report is all that an acceptor of the epoch holds for a transaction.
type Report struct {
	Tx       TxID
	Epoch    Epoch
	MBal     ballot.Ballot
	Accepted []Accepted
	Decision Decision
	Finished []Instance
}

// Forgotten says that the nodes no longer run Paxos for a transaction, and know of no
// branch that is left to commit. It is not an outcome.
type Forgotten struct {
	Tx TxID
}

// Unfinished asks a node for a Decided about each commit that waits for the
// resource, which the sender can reach and the nodes perhaps cannot.
type Unfinished struct {
	Resource string
}
