package inspect

import (
	"time"

	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/internal/ops/telemetry"
	"github.com/paxoscommit/paxoscommit/wire"
)

// These travel as JSON between nodes and tools of different versions: add fields, and
// rename none.

// TopicInspect is the topic of the wire.Aside that holds a Question or its Reply.
const TopicInspect = "inspect"

// MaxDoubts is the most transactions in doubt that one Question can ask for.
const MaxDoubts = 1000

// A Question is one that a node answers from what it already knows.
type Question struct {
	Doubts int        // how many of the oldest to describe
	Tx     *wire.TxID `json:",omitempty"`
}

// A Reply is one node's view.
type Reply struct {
	Version string
	WallMs  int64
	Totals  telemetry.Totals
	Sweeps  []Sweep

	InDoubt int // counted only if the Question asks for any
	Doubts  []NodeDoubt

	Dossier *replica.TxState `json:",omitempty"` // of the Question's Tx
}

// A Sweep is how a node has last fared with a resource.
type Sweep struct {
	Resource string
	// Listed says that the last listing succeeded. Error says why not, if there has been one.
	Listed bool
	Error  string `json:",omitempty"`
	// FinishError is why a branch that is still prepared could not be finished.
	FinishError string `json:",omitempty"`

	// The rest is of the last listing that succeeded.
	Store    wire.StoreID
	Complete bool
	Age      time.Duration   // since it began
	Held     []wire.Instance `json:",omitempty"` // the branches of the Question's Tx
}

// A NodeDoubt is a transaction that one node has in doubt.
type NodeDoubt struct {
	replica.Doubt
	Forgotten, Recovering bool
	// Unfinished is the part of a commit's roster that is not known to be finished.
	Unfinished []wire.Member `json:",omitempty"`
}
