package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	// recoveryTimeout is how long Commit waits for the recovery that it asks for.
	recoveryTimeout = time.Second
	// finishTimeout is how long a resource gets before its branch is left to the nodes.
	finishTimeout = 5 * time.Second
)

func (tx *Tx) commit(ctx context.Context) error {
	c := tx.client
	ctx, cancel := tx.bound(ctx)
	defer cancel()
	if tx.failure != nil {
		return tx.rollBack(ctx, tx.failure)
	}
	if err := c.awaitMajority(ctx, majorityTimeout); err != nil {
		return tx.rollBack(ctx, err)
	}
	if len(tx.branches) == 0 {
		return nil
	}

	cause := tx.prepare(ctx)
	if cause == nil {
		cause = tx.vote(ctx)
	} else {
		c.step(func(now time.Duration) { c.session.Abandon(now, tx.txn) })
	}

	// One look settles both what is reported and what is applied.
	var outcome wire.Outcome
	c.step(func(time.Duration) {
		delete(c.waiting, tx.txn)
		outcome = tx.txn.Decision()
		for i, b := range tx.branches {
			b.outcome = tx.txn.Outcome(i)
		}
	})
	tx.apply(ctx)
	c.step(func(now time.Duration) {
		c.session.End(now, tx.txn, func(i int) bool { return tx.branches[i].acknowledged })
	})

	switch outcome {
	case wire.Committed:
		return nil
	case wire.Aborted:
		return tx.aborted(cmp.Or(cause, errRecovered))
	default:
		if news, _ := c.majority(); news != nil {
			cause = fmt.Errorf("%w: %w", cause, c.unavailable())
		}
		return &Error{kind: ErrUnknown, ID: tx.ID(), Cause: cause}
	}
}

// prepare returns nil if every branch has prepared.
func (tx *Tx) prepare(ctx context.Context) error {
	for _, b := range tx.branches {
		tx.txn.Add(wire.Member{Branch: b.id, Resource: b.source.Name(), Store: b.work.Store()})
	}
	errs := make([]error, len(tx.branches))
	tx.inParallel(func(i int, b *branch) { errs[i] = b.wrap("prepare", b.work.Prepare(ctx)) })
	return errors.Join(errs...)
}

// vote sends the votes and waits for the decision. It returns what, if anything,
// made it ask the nodes to take over.
func (tx *Tx) vote(ctx context.Context) error {
	c := tx.client
	decided := make(chan struct{})
	c.step(func(now time.Duration) {
		c.waiting[tx.txn] = decided
		c.session.Commit(now, tx.txn)
	})
	select {
	case <-decided:
		return nil
	case <-c.closed:
		return errClosed
	case <-ctx.Done():
	}
	c.step(func(now time.Duration) { c.session.Abandon(now, tx.txn) })
	select {
	case <-decided:
	case <-c.closed:
	case <-time.After(recoveryTimeout):
	}
	return context.Cause(ctx)
}

// rollBack aborts a transaction that has prepared nothing. That concerns no node.
func (tx *Tx) rollBack(ctx context.Context, cause error) error {
	err := tx.aborted(cause)
	for _, b := range tx.branches {
		b.outcome = wire.Aborted
	}
	tx.apply(ctx)
	return err
}

// apply ends every branch. It outlives ctx, since locks are at stake.
func (tx *Tx) apply(ctx context.Context) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), finishTimeout)
	defer cancel()
	tx.inParallel(func(_ int, b *branch) {
		switch {
		case b.work == nil:
		case b.outcome == wire.Undecided:
			b.work.Release()
		default:
			b.acknowledged = b.work.Finish(ctx, b.outcome) == nil
		}
	})
}

func (tx *Tx) inParallel(do func(i int, b *branch)) {
	var others sync.WaitGroup
	for i, b := range tx.branches {
		if i < len(tx.branches)-1 {
			others.Go(func() { do(i, b) })
		} else {
			do(i, b)
		}
	}
	others.Wait()
}

func (tx *Tx) aborted(cause error) error {
	if !time.Now().Before(tx.deadline) {
		cause = &lateError{tx.timeout, cause}
	}
	return &Error{kind: ErrAborted, ID: tx.ID(), Cause: cause}
}

// A lateError is a failure at or after the deadline, whichever timer fired first.
type lateError struct {
	timeout time.Duration
	cause   error
}

func (e *lateError) Error() string {
	return fmt.Sprintf("its timeout of %v has passed, perhaps in a lock wait or a deadlock across resources: %v", e.timeout, e.cause)
}

func (e *lateError) Unwrap() []error { return []error{context.DeadlineExceeded, e.cause} }
