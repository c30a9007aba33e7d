package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/tracing"
	"github.com/paxoscommit/paxoscommit/internal/base/txstats"
	"github.com/paxoscommit/paxoscommit/internal/core/session"
	"github.com/paxoscommit/paxoscommit/internal/resource/sqlconn"
	"github.com/paxoscommit/paxoscommit/internal/sdk/agent"
	"github.com/paxoscommit/paxoscommit/wire"
)

// recoveryTimeout is how long Commit waits for the recovery that it asks for.
const recoveryTimeout = time.Second

func (tx *Tx) commit(ctx context.Context) error {
	a := tx.client.agent
	ctx, cancel := tx.branches.Bound(ctx)
	defer cancel()
	if tx.joined {
		return tx.rollBack(ctx, errJoined)
	}
	if err := tx.seal(ctx); err != nil {
		return tx.rollBack(ctx, err)
	}
	if tx.branches.Len()+len(tx.branches.Others()) == 0 {
		tx.dismiss()
		return nil
	}
	if tx.branches.Shared() {
		tx.txn.Share()
	}
	own, cause := tx.prepareBranches(ctx)
	tx.txn.SetRoster(own, tx.branches.Others()...)
	if cause == nil {
		cause = tx.await(ctx, tx.vote(ctx))
	} else {
		a.Step(func(s *session.Session, now time.Duration) { s.Abandon(now, tx.txn) })
	}
	return tx.finish(ctx, cause)
}

// seal closes the roster, and returns why its branches must not be prepared.
func (tx *Tx) seal(ctx context.Context) error {
	err := tx.branches.Freeze()
	if err == nil {
		err = tx.client.agent.AwaitMajority(ctx, majorityTimeout)
	}
	if err != nil {
		tx.blameFor(ctx, err, txstats.AbortedByResource)
	}
	return err
}

// prepareBranches returns the branches, and why there must be no vote to commit. The nodes
// hear of the trace first, so that a recovery can link to it even if no vote ever leaves.
func (tx *Tx) prepareBranches(ctx context.Context) ([]wire.Member, error) {
	a := tx.client.agent
	a.Trace(tracing.Preparing, tx.branches.ID, tx.branches.Span)
	err := cmp.Or(tx.branches.Prepare(ctx), a.Interrupted(ctx))
	own := tx.branches.Roster()
	if err = cmp.Or(err, a.CheckTerms(own)); err != nil {
		tx.blameFor(ctx, err, txstats.AbortedByResource)
	}
	return own, err
}

// finish applies what is known, and reports it. One look settles both.
func (tx *Tx) finish(ctx context.Context, cause error) error {
	a := tx.client.agent
	var outcome wire.Outcome
	var outcomes [wire.MaxBranches]wire.Outcome
	a.Step(func(*session.Session, time.Duration) {
		outcome = tx.txn.Decision()
		for i := range tx.branches.Len() {
			outcomes[i] = tx.txn.Outcome(i)
		}
		if why := tx.txn.Refusal(); tx.txn.Forgotten() {
			cause = errForgotten
		} else if cause == nil && why != 0 {
			cause = fmt.Errorf("a node refused it: %v", why)
			tx.blame(txstats.AbortedUnavailable)
		}
	})
	tx.apply(ctx, func(i int) wire.Outcome { return outcomes[i] })
	a.Step(func(s *session.Session, now time.Duration) { s.End(now, tx.txn, tx.branches.Acknowledged) })
	tx.traceEnd(outcome)

	switch outcome {
	case wire.Committed:
		return nil
	case wire.Aborted:
		tx.blameFor(ctx, cause, txstats.AbortedByRecovery)
		return tx.aborted(cmp.Or(cause, errRecovered))
	default:
		if err := a.Unavailable(); err != nil {
			cause = fmt.Errorf("%w: %w", cause, err)
		}
		return &Error{kind: ErrUnknown, ID: tx.ID(), Cause: cause}
	}
}

// A poll is a vote that waits for the decision.
type poll struct {
	decided <-chan struct{}
	span    tracing.Span
}

func (tx *Tx) vote(ctx context.Context) (p poll) {
	a := tx.client.agent
	p.span = tx.branches.Span.Vote(ctx)
	_, p.decided = a.Watch(func(s *session.Session, now time.Duration) *session.Txn {
		a.TraceInStep(tracing.Voting, tx.branches.ID, p.span)
		s.Commit(now, tx.txn)
		return tx.txn
	})
	return p
}

// await waits for the decision. It returns what, if anything, made it ask the nodes
// to take over.
func (tx *Tx) await(ctx context.Context, p poll) (err error) {
	a := tx.client.agent
	defer func() { p.span.End(err) }()
	select {
	case <-p.decided:
		return nil
	case <-a.Closed():
		return agent.ErrClosed
	case <-ctx.Done():
	}
	defer a.Unwatch(tx.txn)
	a.Step(func(s *session.Session, now time.Duration) { s.Abandon(now, tx.txn) })
	select {
	case <-p.decided:
	case <-a.Closed():
	case <-time.After(recoveryTimeout):
	}
	return context.Cause(ctx)
}

// rollBack aborts a transaction that has prepared nothing here.
func (tx *Tx) rollBack(ctx context.Context, cause error) error {
	err := tx.aborted(cause)                             // before the rollback, which may outlast the deadline
	if failure := tx.branches.Freeze(); failure != nil { // there is a cause already, which this may lie behind
		tx.blameFor(context.Background(), failure, txstats.AbortedByResource)
	}
	tx.dismiss()
	tx.apply(ctx, func(int) wire.Outcome { return wire.Aborted })
	err.leftovers = tx.leftovers
	return err
}

// apply ends the branches. A join's partial rollback is logged, since Join may have
// returned long before, and the initiator does not hear of it.
func (tx *Tx) apply(ctx context.Context, outcome func(i int) wire.Outcome) {
	tx.branches.Apply(ctx, outcome)
	if tx.leftovers = tx.branches.Leftovers(); tx.leftovers != nil && tx.joined {
		slog.ErrorContext(ctx, "work that joined a transaction was rolled back only in part", "tx", tx.ID(), "error", tx.leftovers)
	}
}

// dismiss tells the acceptors that no roster will come, so that whoever has joined
// frees its locks at once. Unless a token is out, that concerns no node.
func (tx *Tx) dismiss() {
	if tx.branches.Shared() && !tx.joined {
		tx.txn.Share()
		tx.client.agent.Step(func(s *session.Session, now time.Duration) { s.Abandon(now, tx.txn) })
	}
}

func (tx *Tx) aborted(cause error) *Error {
	if !time.Now().Before(tx.branches.Deadline) {
		cause, tx.reason = &lateError{tx.timeout, cause}, txstats.AbortedByDeadline
	}
	return &Error{kind: ErrAborted, ID: tx.ID(), Cause: cause, leftovers: tx.leftovers}
}

// A lateError is a failure at or after the deadline, whichever timer fired first.
type lateError struct {
	timeout time.Duration
	cause   error
}

func (e *lateError) Error() string {
	if errors.Is(e.cause, sqlconn.ErrLate) {
		return fmt.Sprintf("after %v: %v", e.timeout, e.cause)
	}
	return fmt.Sprintf("its timeout of %v has passed, perhaps in a lock wait or a deadlock across resources: %v", e.timeout, e.cause)
}

func (e *lateError) Unwrap() []error { return []error{context.DeadlineExceeded, e.cause} }
