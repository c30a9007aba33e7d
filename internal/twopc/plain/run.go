package plain

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/internal/sdk/branchset"
	"github.com/paxoscommit/paxoscommit/internal/twopc"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A Decider is the part in which the baselines differ. It is safe for concurrent use.
type Decider interface {
	// Begin returns a new id.
	Begin(ctx context.Context, timeout time.Duration) (wire.TxID, error)
	// Decide is told that every branch is prepared. Unless the outcome is
	// Committed, the error says why not.
	Decide(ctx context.Context, id wire.TxID, branches int) (wire.Outcome, error)
	// End is told which branches of a commit their resources have acknowledged.
	End(id wire.TxID, acknowledged twopc.Set)
}

// Run runs work in a transaction. Its errors match client.ErrAborted or
// client.ErrUnknown. An abort before the votes concerns nobody else.
func Run(ctx context.Context, d Decider, timeout time.Duration, work func(context.Context, *branchset.Set) error) error {
	id, err := d.Begin(ctx, timeout)
	if err != nil {
		return fmt.Errorf("%w: %w", client.ErrAborted, err)
	}
	branches := &branchset.Set{ID: id, Deadline: time.Now().Add(timeout)}
	if c, ok := d.(*Client); ok {
		branches.Pacer = &c.pacer
	}
	ctx, cancel := branches.Bound(ctx)
	defer cancel()

	cause := cmp.Or(work(ctx, branches), branches.Freeze())
	if cause == nil {
		if branches.Len() == 0 {
			return nil
		}
		cause = branches.Prepare(ctx)
	}
	outcome := wire.Aborted
	if cause == nil {
		outcome, cause = d.Decide(ctx, id, branches.Len())
	}
	branches.Apply(ctx, func(int) wire.Outcome { return outcome })

	switch outcome {
	case wire.Committed:
		d.End(id, acknowledged(branches))
		return nil
	case wire.Aborted:
		return fmt.Errorf("%w (%v): %w", client.ErrAborted, id, cause)
	default:
		return fmt.Errorf("%w (%v): %w", client.ErrUnknown, id, cause)
	}
}

func acknowledged(branches *branchset.Set) (set twopc.Set) {
	for i := range branches.Len() {
		if branches.Acknowledged(i) {
			set |= twopc.Only(i)
		}
	}
	return set
}

// NewID returns the id of a session's counter-th transaction, which begins now.
func NewID(tag wire.Tag, session wire.Incarnation, counter uint64, timeout time.Duration) wire.TxID {
	return wire.TxID{
		Cluster: tag, Initiator: session, Counter: counter, Caller: wire.CallerSDK,
		StartMs: time.Now().UnixMilli(), TimeoutMs: uint32(timeout.Milliseconds()),
	}
}
