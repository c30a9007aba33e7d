package agent

import (
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/audit"
	"github.com/paxoscommit/paxoscommit/internal/base/tracing"
	"github.com/paxoscommit/paxoscommit/internal/core/gateway"
	"github.com/paxoscommit/paxoscommit/internal/core/session"
	"github.com/paxoscommit/paxoscommit/wire"
)

// ErrForeignID is the cause when the nodes would never answer about an id.
var ErrForeignID = errors.New("not a transaction of this cluster")

// epochTimeout is how long an agent that reaches a majority may lag behind a change of membership.
const epochTimeout = time.Second

// MayHaveCommittedDirectly reports whether an abort shows only that the nodes will commit
// nothing. A transaction that proposed a roster has gone by way of the nodes, so its abort is true.
func (s Snapshot) MayHaveCommittedDirectly() bool {
	return s.Outcome == wire.Aborted && session.MayCommitDirectly(s.ID) && len(s.Roster) == 0
}

// Settle waits until the nodes have decided or forgotten any transaction, and asks them to
// decide it if they have not. It takes the steps of an HTTP caller's abort, but leaves the
// branches to the nodes. Only ctx bounds the wait.
func (a *Agent) Settle(ctx context.Context, id wire.TxID) (Snapshot, error) {
	if err := a.checkID(ctx, id); err != nil {
		return Snapshot{}, err
	}
	survey, err := a.Look(ctx, id)
	if err != nil || survey.Forgotten {
		return survey, err
	}
	req := gateway.Abort(gateway.Survey{
		Tx: id, Final: survey.Outcome != wire.Undecided, Roster: survey.Roster, Finished: survey.Finished,
	})
	if survey.Outcome == wire.Undecided {
		a.TellNodes(audit.Because("an application needs the outcome").About(id).Message(audit.TopicReason))
	}
	t, answered := a.Submit(req, survey.Txn, tracing.Span{})
	settled, err := a.awaitAnswer(ctx, t, answered)
	if settled.Outcome != wire.Undecided {
		// The votes can show an outcome that no node has learned, and so none would apply.
		a.EndRequest(t, req, tracing.Decided, tracing.Span{})
	}
	return settled, err
}

// Look is Survey that waits for the answer.
func (a *Agent) Look(ctx context.Context, id wire.TxID) (Snapshot, error) {
	t, answered := a.Survey(id)
	return a.awaitAnswer(ctx, t, answered)
}

// checkID waits for a majority, and refuses an id that no node would answer about.
func (a *Agent) checkID(ctx context.Context, id wire.TxID) error {
	if own := a.Cluster(); id.Cluster != own {
		return fmt.Errorf("%w: it belongs to cluster %v, and this is cluster %v", ErrForeignID, id.Cluster, own)
	}
	if err := a.AwaitMajority(ctx, math.MaxInt64); err != nil {
		return err
	}
	return a.await(ctx, epochTimeout, func() (permanent bool, err error) {
		switch members := a.session.Members(); {
		case id.Epoch == 0 || !members.Owns(id):
			return false, fmt.Errorf("%w: it is of epoch %d, and the cluster is in epoch %d", ErrForeignID, id.Epoch, members.Epoch)
		case a.session.TooFarAhead(a.now(), id):
			return true, fmt.Errorf("%w: its deadline is further ahead than the nodes allow", ErrForeignID)
		}
		return false, nil
	})
}

// awaitAnswer waits for the answer to Survey or Submit, and then stops all requests for t.
func (a *Agent) awaitAnswer(ctx context.Context, t Txn, answered <-chan struct{}) (Snapshot, error) {
	defer a.Drop(t)
	defer a.Unwatch(t)
	select {
	case <-answered:
		return a.Snapshot(t), nil
	case <-ctx.Done():
	case <-a.Closed():
		return Snapshot{}, ErrClosed
	}
	if refusal := a.Snapshot(t).Refusal; refusal != 0 {
		return Snapshot{}, fmt.Errorf("%w; a node refused to decide it: %v", context.Cause(ctx), refusal)
	}
	if err := a.Unavailable(); err != nil {
		return Snapshot{}, fmt.Errorf("%w: %w", context.Cause(ctx), err)
	}
	return Snapshot{}, context.Cause(ctx)
}
