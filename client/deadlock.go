package client

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/wait"
	"github.com/paxoscommit/paxoscommit/internal/core/locks"
	"github.com/paxoscommit/paxoscommit/internal/resource/sqlconn"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	// cancelGrace is how long a victim's statement gets to fail by itself. Ending its context
	// stops it too, but costs its connection.
	cancelGrace = 20 * time.Millisecond
	// The pause before another try is random, and below a bound that doubles between these.
	firstBackoff = 4 * time.Millisecond
	lastBackoff  = 500 * time.Millisecond
)

// A watchedTx is a Tx as its branches and its agent see it. The type keeps these methods out
// of the package's API.
type watchedTx Tx

// Began has the agent watch the transaction. The nodes must be told whose a branch is if its
// session does not name the transaction, or if the transaction's id names another process.
func (w *watchedTx) Began(resource string, xid wire.XID, unnamed bool) {
	var branch *locks.Branch
	if unnamed || w.joined {
		branch = &locks.Branch{Resource: resource, XID: xid}
	}
	w.watch(branch)
}

func (w *watchedTx) watch(branch *locks.Branch) {
	w.watched.Store(true)
	w.client.agent.Watch(w, w.txn, branch)
}

func (w *watchedTx) Waits(each func(string, time.Duration)) { w.branches.Waits(each) }

// BreakDeadlock rolls the transaction back at once, whatever its work does with the error. If
// it is being committed, that fails instead, unless it has voted already.
func (w *watchedTx) BreakDeadlock(d locks.Deadlock) {
	tx := (*Tx)(w)
	cause := sqlconn.Mark(errors.New(d.String()), ErrDeadlock)
	if !tx.branches.Interrupt(cause) {
		return
	}
	time.AfterFunc(cancelGrace, func() {
		if cancel, ok := tx.cancelWork.Load().(context.CancelFunc); ok {
			cancel()
		}
	})
	_ = tx.end(func() error { return tx.rollBack(context.Background(), cause) }) // its caller gets the same result
}

// withWorkError returns a victim's result, through which errors.Is and errors.As also reach what
// its work returned.
func withWorkError(result, workErr error) error {
	e, ok := result.(*Error) //nolint:errorlint // it is this transaction's own
	if !ok || !errors.Is(e.Cause, ErrDeadlock) || errors.Is(e.Cause, workErr) {
		return result
	}
	both := *e
	both.Cause = deadlockError{e.Cause, workErr}
	return &both
}

type deadlockError struct{ cause, workErr error }

func (e deadlockError) Error() string   { return e.cause.Error() }
func (e deadlockError) Unwrap() []error { return []error{e.cause, e.workErr} }

// worthRetrying reports whether a transaction has left nothing behind, and failed only because
// it met another.
func (tx *Tx) worthRetrying(ctx context.Context, err error) bool {
	ctx, cancel := context.WithTimeout(ctx, tx.timeout)
	defer cancel()
	conflict := errors.Is(err, ErrDeadlock) || errors.Is(err, sqlconn.ErrSerialization)
	return conflict && errors.Is(err, ErrAborted) && !errors.Is(err, rm.ErrPartialRollback) && tx.branches.LeftNothing(ctx)
}

// backOff waits before the try that follows so many failures. The pause is random so that the
// transactions which met do not meet again.
func backOff(ctx context.Context, failures int) error {
	return wait.Sleep(ctx, rand.N(min(firstBackoff<<min(failures-1, 10), lastBackoff)))
}
