package postgres

import (
	"context"
	"errors"
	"strings"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/paxoscommit/paxoscommit/internal/base/wait"
	"github.com/paxoscommit/paxoscommit/internal/resource/sqlconn"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A branch is an rm.Work. It keeps its connection until it ends, so those who
// wait for its locks cannot keep it from finishing.
type branch struct {
	source connPool
	xid    wire.XID

	guard   sqlconn.Guard // locked for each use of the connection
	session session
	pgConn  atomic.Pointer[pgconn.PgConn] // the session's, if the driver is pgx; only for cancelling

	database  wire.StoreID
	opened    bool // the server has begun the transaction
	profile   *profile
	walHidden bool     // the database hides positions in its log; see walTrialQuery
	role      string   // the role that the connection had when the branch began
	finishers []string // the roles that must be able to finish the branch

	// These are known once it is prepared.
	serial     uint64
	origin     wire.Origin
	replicated bool // the server has synchronous standbys
	waits      bool // its commits wait for the standbys; only drivers other than pgx need this
	pinned     bool // an empty transaction holds the pooler's server connection; see pinSQL
}

func (b *branch) Store() wire.StoreID { return b.database }

// Waited returns how long the server has taken over the statement in progress, or zero.
func (b *branch) Waited() time.Duration { return b.guard.Waited() }

// Interrupt fails the statement in progress, and all later ones, with the cause.
func (b *branch) Interrupt(cause error) { b.guard.Interrupt(cause) }

func (b *branch) Prepare(ctx context.Context) error {
	b.guard.Lock()
	defer b.guard.Unlock()
	if err := b.readyToEnd(ctx); err != nil {
		return err
	}
	b.guard.Phase = sqlconn.Preparing
	if err := b.guard.Call(func() error { return b.sendPrepare(ctx) }); err != nil {
		return b.explainRefusal(err)
	}
	b.guard.Phase = sqlconn.Prepared
	return nil
}

// readyToEnd returns an error unless the application's work is whole, and the connection free.
func (b *branch) readyToEnd(ctx context.Context) error {
	if err := b.guard.ReadyToPrepare(ctx); err != nil {
		return err
	}
	return b.ensureOpen(ctx)
}

// explainRefusal takes the error of a query that begins with closingQuery.
func (b *branch) explainRefusal(err error) error {
	switch {
	case strings.Contains(err.Error(), preconditionFailure):
		return errEscaped
	case unfinishable(err) != nil:
		return unfinishable(err)
	case b.guard.Rejection != nil && sqlState(err) == inFailedTransaction:
		return sqlconn.EarlierFailure(b.guard.Rejection)
	default:
		return markConflict(withHint(err))
	}
}

// Finish is not shared with rm/mysql, because the servers end a branch differently. Here
// one statement does it, and any session of the right role may run it. There the branch
// also has a lock to release and session settings to restore.
func (b *branch) Finish(ctx context.Context, outcome wire.Outcome) error {
	b.guard.Lock()
	defer b.guard.Unlock()
	if b.guard.Phase == sqlconn.Ended {
		return sqlconn.ErrEnded
	}
	sql, err := finishSQL(b.xid, outcome)
	if err != nil {
		b.leave()
		return err
	}
	switch was := b.guard.End(ctx); {
	case was == sqlconn.Prepared:
		return b.finishPrepared(ctx, sql, outcome)
	case was == sqlconn.Held && outcome == wire.Committed:
		b.endUnprepared(ctx, "COMMIT")
		return nil
	case outcome == wire.Committed:
		// Unlike in rm/mysql, an open result has been read to its end by this point, and
		// not interrupted. The connection is closed either way.
		b.session.discard()
		return sqlconn.ErrUnprepared
	case was == sqlconn.Preparing:
		return b.rollBackInDoubt(ctx, sql)
	default:
		b.endUnprepared(ctx, "ROLLBACK")
		return nil
	}
}

func (b *branch) Release() {
	b.guard.Lock()
	defer b.guard.Unlock()
	b.leave()
}

// leave ends the branch without sending anything to the server. A pinned connection is
// still inside the transaction that pinSQL began, so it cannot go back to its pool.
func (b *branch) leave() {
	switch was := b.guard.Abandon(); {
	case was == sqlconn.Ended:
	case was == sqlconn.Prepared && !b.pinned:
		b.giveBack(b.session)
	default:
		b.session.discard()
	}
}

// RetireConnection has the connection closed when the branch ends.
func (b *branch) RetireConnection() { b.guard.Retire() }

// giveBack ends a session that is outside any transaction.
func (b *branch) giveBack(s session) {
	if !b.guard.Retired {
		s.release()
		return
	}
	// A pgx pool would keep a connection that works.
	ctx, cancel := context.WithTimeout(context.Background(), hangUpTimeout)
	defer cancel()
	s.inspect(func(c *pgconn.PgConn) { _ = c.Close(ctx) })
	s.discard()
}

// endUnprepared ends a branch that has no writes to keep. So it cannot fail: closing the
// connection does just as well.
func (b *branch) endUnprepared(ctx context.Context, sql string) {
	untouched := !b.opened && b.isIdle()
	if !untouched && b.session.exec(ctx, sql) != nil {
		b.session.discard()
		return
	}
	b.giveBack(b.session)
}

// isIdle reports whether the connection is known to work, and to be outside a transaction.
func (b *branch) isIdle() (idle bool) {
	b.session.inspect(func(c *pgconn.PgConn) { idle = !c.IsClosed() && c.TxStatus() == 'I' })
	return idle
}

// finishPrepared tries once more if the connection is lost, so that the writes
// are readable on return wherever the server can be reached.
func (b *branch) finishPrepared(ctx context.Context, sql string, outcome wire.Outcome) error {
	err := b.finishOn(ctx, b.session, sql)
	// An absent branch counts as rolled back only on this connection, which is known to lead
	// to the server that prepared it. Absence never proves a commit: that takes the server's
	// acknowledgement, or a node's listing.
	if outcome == wire.Aborted && errors.Is(err, rm.ErrNotPrepared) {
		return nil
	}
	if !disconnected(err) {
		return err
	}
	borrowCtx, cancel := context.WithTimeout(ctx, sqlconn.ReconnectTimeout)
	defer cancel()
	s, borrowErr := b.source.borrow(borrowCtx)
	if borrowErr != nil {
		return err
	}
	return b.finishOn(ctx, s, sql)
}

// rollBackInDoubt rolls back a branch whose PREPARE failed. It does not judge by that error,
// since only an answer to a later statement on the same connection shows that the PREPARE
// is no longer in flight.
func (b *branch) rollBackInDoubt(ctx context.Context, sql string) error {
	if b.pinned { // the statement after the PREPARE has been answered
		return b.finishPrepared(ctx, sql, wire.Aborted)
	}
	if err := b.session.exec(ctx, "ROLLBACK"); err != nil {
		b.session.discard()
		return sqlconn.LostInDoubt(err)
	}
	return b.finishPrepared(ctx, sql, wire.Aborted)
}

// finishOn runs a statement from finishSQL, waits for whoever else is finishing
// the branch, and ends the session.
func (b *branch) finishOn(ctx context.Context, s session, sql string) error {
	for {
		err := b.finish(ctx, s, sql)
		if errors.Is(err, rm.ErrBusy) && wait.Sleep(ctx, sqlconn.BusyPause) == nil {
			continue
		}
		if disconnected(err) {
			s.discard()
		} else {
			b.giveBack(s)
		}
		return err
	}
}
