package nodeinfo

import (
	"cmp"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/internal/ops/telemetry"
	"github.com/paxoscommit/paxoscommit/wire"
)

// TopicInspect is the topic of the wire.Aside that holds a Question or its Reply.
const TopicInspect = "inspect"

// MaxDoubts is the most transactions in doubt that one Question can ask for.
const MaxDoubts = 1000

// A Question is one that a node answers from what it already knows.
type Question struct {
	Doubts int        `json:"Doubts"`       // how many of the oldest transactions in doubt to describe
	Tx     *wire.TxID `json:"Tx,omitempty"` // a transaction to describe in full
	// LockWaits asks who waits for whom, and makes the node that answers look again.
	LockWaits bool `json:"LockWaits,omitempty"`
	// Probe asks for the latest Probe of the disk and of each resource, and makes the node probe again.
	Probe bool `json:"Probe,omitempty"`
}

// A Reply is one node's answer to a Question.
type Reply struct {
	Version string           `json:"Version"`
	WallMs  int64            `json:"WallMs"` // the node's own clock
	Totals  telemetry.Totals `json:"Totals"`
	Sweeps  []Sweep          `json:"Sweeps"` // one for each of the node's resources

	Capacity replica.Capacity `json:"Capacity"`       // zero from an earlier version
	Disk     *Probe           `json:"Disk,omitempty"` // if the Question asks, and the node's version can

	InDoubt int     `json:"InDoubt"` // counted only if the Question asks for any Doubts
	Doubts  []Doubt `json:"Doubts"`

	TxState *replica.TxState `json:"Dossier,omitempty"` // what the node holds of the Question's Tx
	// Outside takes the place of TxState for an application that may not see the transaction.
	Outside bool `json:"Outside,omitempty"`

	LockWaits []LockWaits `json:"LockWaits,omitempty"` // only the first live node gives them
}

// LockWaits is a node's last look at a resource's locks.
type LockWaits struct {
	replica.LockWaits
	Error string `json:"Error,omitempty"` // why that look failed
}

// A Sweep is the result of a node's latest attempts to list a resource and finish its branches.
type Sweep struct {
	Resource string `json:"Resource"`
	// Listed says that the last listing succeeded. Otherwise Error says why it failed, or is
	// empty if no listing has ended yet.
	Listed bool   `json:"Listed"`
	Error  string `json:"Error,omitempty"`
	// FinishError is why a branch that is still prepared could not be finished.
	FinishError string `json:"FinishError,omitempty"`
	Probe       *Probe `json:"Probe,omitempty"` // if the Question asks, and the node's version can

	// The remaining fields describe the last listing that succeeded.
	Database wire.StoreID    `json:"Store"`
	Complete bool            `json:"Complete"`
	Age      time.Duration   `json:"Age"`            // since it began
	Prepared []wire.Instance `json:"Held,omitempty"` // the branches of the Question's Tx that it showed
}

// A Doubt is a transaction that one node has in doubt.
type Doubt struct {
	replica.Doubt      // it has no tag, so that its fields appear beside the others
	Forgotten     bool `json:"Forgotten"`
	Recovering    bool `json:"Recovering"`
	// Unfinished is the part of a commit's roster that is not known to be finished.
	Unfinished []wire.Member `json:"Unfinished,omitempty"`
}

// OldestFirst is the order of a Reply's Doubts.
func OldestFirst(a, b replica.Doubt) int {
	return cmp.Or(cmp.Compare(b.Age, a.Age), replica.CompareIDs(a.Tx, b.Tx))
}
