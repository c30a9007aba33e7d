package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/audit"
	"github.com/paxoscommit/paxoscommit/internal/base/txstats"
	"github.com/paxoscommit/paxoscommit/internal/resource/sqlconn"
	"github.com/paxoscommit/paxoscommit/internal/resource/txcontext"
	"github.com/paxoscommit/paxoscommit/internal/sdk/agent"
	"github.com/paxoscommit/paxoscommit/wire"
)

// Rollback aborts the transaction, and returns nil if it is aborted and none of its
// writes stays; see [ErrAborted]. After a Commit it changes nothing, so it suits a defer.
func (tx *Tx) Rollback() error {
	if tx.missing() {
		return txcontext.ErrMissing
	}
	err := tx.end(func() error { return tx.rollBack(context.Background(), errRolledBack) })
	switch {
	case err == nil:
		return errCommitted
	case errors.Is(err, ErrAborted) && tx.leftovers == nil:
		return nil
	default:
		return err
	}
}

// rollBack aborts a transaction that has prepared nothing in this process.
func (tx *Tx) rollBack(ctx context.Context, cause error) error {
	// The error is made first. The rollback may outlast the deadline, which would then be
	// blamed for an abort that it did not cause.
	err := tx.aborted(cause)
	if failure := tx.branches.Freeze(); failure != nil {
		// The caller keeps its own cause. But a branch that failed probably lies behind
		// that cause, so the statistics blame the branch.
		tx.blameFor(context.Background(), failure, txstats.AbortedByResource)
	}
	tx.releaseJoiners()
	tx.apply(ctx, func(int) wire.Outcome { return wire.Aborted })
	err.leftovers = tx.leftovers
	return err
}

// releaseJoiners tells the acceptors that no roster will come, so that whoever has joined
// frees its locks at once. If no join token was handed out, no node needs to know.
func (tx *Tx) releaseJoiners() {
	if tx.branches.Shared() && !tx.joined {
		tx.client.agent.Abort(tx.txn, agent.Branches{Shared: true})
	}
}

// aborted returns the error for an abort. It blames a deadlock that the nodes have reported, or
// else a request or a takeover that they have reported, or else a deadline that has passed, whatever
// the cause. Statements fail in many ways when they are stopped.
func (tx *Tx) aborted(cause error) *Error {
	cause = cmp.Or(tx.branches.Interruption(), cause)
	first, takenOver := tx.client.agent.Cause(tx.branches.ID)
	deadlocked := errors.Is(cause, ErrDeadlock)
	if takenOver && !deadlocked {
		cause = withTakeover(first, cause)
	}
	switch {
	case deadlocked:
		tx.reason = txstats.AbortedByDeadlock
	case !time.Now().Before(tx.branches.Deadline):
		if a, b := tx.branches.Aliases(); a != "" {
			cause = fmt.Errorf("%w; resources %s and %s are one database, so it may have waited for its own locks", cause, a, b)
		}
		cause = &lateError{tx.timeout, cause, takenOver && first.Requested()}
		tx.reason = txstats.AbortedByDeadline
	}
	return &Error{kind: ErrAborted, ID: tx.ID(), Cause: cause, leftovers: tx.leftovers}
}

func withTakeover(first audit.Request, cause error) error {
	if errors.Is(cause, errRecovered) {
		return errors.New(first.String())
	}
	return fmt.Errorf("%v; here it failed with: %w", first, cause)
}

// A lateError is a failure at or after the deadline, whichever timer fired first.
type lateError struct {
	timeout   time.Duration
	cause     error
	requested bool // somebody had it aborted before then, which is the cause to give
}

func (e *lateError) Error() string {
	if e.requested {
		return e.cause.Error()
	}
	if errors.Is(e.cause, sqlconn.ErrLate) {
		return fmt.Sprintf("after %v: %v", e.timeout, e.cause)
	}
	return fmt.Sprintf("its timeout of %v has passed, perhaps in a lock wait or a deadlock that the nodes cannot see: %v", e.timeout, e.cause)
}

func (e *lateError) Unwrap() []error { return []error{context.DeadlineExceeded, e.cause} }
