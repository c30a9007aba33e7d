package mysql

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/resource/sqlconn"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// reconnectTimeout is short because lock waiters may have the whole pool, and the
// nodes do not need it.
const reconnectTimeout = time.Second

type phase uint8

const (
	working   phase = iota // no XA PREPARE has been sent
	preparing              // one may have been, and was not acknowledged
	prepared               // and detached, with the session restored
	ended
)

// A branch is an rm.Work. It keeps its connection until it ends, so those who
// wait for its locks cannot keep it from finishing.
type branch struct {
	session
	source   *DB
	xid      wire.XID
	deadline time.Time

	slot    sqlconn.Slot // locked for each use of the connection
	loan    *sqlconn.Loan
	phase   phase
	failure error // of one of the application's statements
	vetoed  error // why some SQL was not sent

	origin    wire.Origin
	used      bool  // the application has sent a statement
	inspected bool  // the server has told whether the branch has leftovers
	leftovers error // what a rollback cannot undo
	unfit     bool  // the connection must not go back to its pool
}

func (b *branch) Store() wire.StoreID { return b.store() }

func (b *branch) Release() {
	b.slot.Lock()
	defer b.slot.Unlock()
	b.leave()
}

// leave ends the branch without a word to the server.
func (b *branch) leave() {
	b.slot.Cancel(b.named(errEnded))
	switch b.phase {
	case prepared:
		b.giveBack()
	case working, preparing:
		b.loan.Discard()
	case ended:
	}
	b.phase = ended
}

// RetireConnection has the connection closed when the branch ends.
func (b *branch) RetireConnection() {
	b.slot.Lock()
	defer b.slot.Unlock()
	b.unfit = true
}

// giveBack ends the loan of a connection that is outside any transaction.
func (b *branch) giveBack() {
	if b.unfit {
		b.loan.Discard()
	} else {
		b.loan.Release()
	}
}

func (b *branch) Finish(ctx context.Context, outcome wire.Outcome) error {
	b.slot.Lock()
	defer b.slot.Unlock()
	was, err := b.phase, checkOutcome(outcome)
	switch {
	case was == ended:
		return errEnded
	case was != prepared && outcome == wire.Committed:
		err = errors.New("a branch that is not prepared cannot commit")
	}
	if err != nil {
		b.leave()
		return err
	}
	b.slot.Drain(ctx, b.named(errEnded))
	b.phase = ended
	if err := b.end(ctx, was, outcome); err != nil || outcome == wire.Committed {
		return err
	}
	return b.leftovers
}

// end applies the outcome, and ends the loan.
func (b *branch) end(ctx context.Context, was phase, outcome wire.Outcome) (err error) {
	if was == prepared {
		err = b.settle(ctx, b.session, outcome)
	} else {
		err = b.rollBack(ctx, was)
	}
	if err == nil || errors.Is(err, rm.ErrNotPrepared) {
		b.giveBack()
		return err
	}
	b.loan.Discard()
	if errors.Is(err, errUnacknowledged) {
		return err
	}
	retried := b.settleElsewhere(ctx, outcome)
	switch {
	case was == working:
		return nil // closing the connection rolls back just as well
	case retried == nil && b.semiSync && outcome == wire.Aborted:
		// The retry takes absence for a rollback, which the replicas may not have.
		return fmt.Errorf("the connection was lost, and the branch may be prepared on a replica: %w", err)
	default:
		return retried
	}
}

// rollBack ends a branch that may be in any state, and restores the session.
func (b *branch) rollBack(ctx context.Context, was phase) error {
	if b.failure != nil {
		// After a deadlock the server has rolled back already, and warned then.
		if err := b.noteWarnings(ctx); err != nil {
			return err
		}
	}
	if err := b.exec(ctx, b.endSQL(b.xid)); disconnected(err) {
		return err
	}
	if was == working {
		b.semiSync = false // no replica has heard of the branch
	}
	if err := b.settle(ctx, b.session, wire.Aborted); err != nil {
		return err
	}
	if !b.inspected {
		if err := b.inspectRolledBack(ctx); err != nil {
			return err
		}
	}
	return b.exec(ctx, b.restoreSQL(b.xid))
}

// inspectRolledBack is inspect for a branch that has just been rolled back.
func (b *branch) inspectRolledBack(ctx context.Context) error {
	if err := b.noteWarnings(ctx); err != nil {
		return err
	}
	b.inspected = true
	var state string
	err := b.conn.QueryRowContext(ctx, "SELECT "+sessionColumn+" LIMIT 1").Scan(&state)
	b.unfit = b.unfit || state != b.state
	return err
}

// settle finishes a branch that no other connection can still be preparing.
func (b *branch) settle(ctx context.Context, s session, outcome wire.Outcome) error {
	for {
		err := s.finish(ctx, b.xid, outcome)
		if !errors.Is(err, rm.ErrNotPrepared) {
			return err
		}
		// Absence never counts for a commit: that takes an acknowledgement or a
		// node's listing.
		if outcome == wire.Aborted {
			return nil
		}
		// Waiting for a node that is at it makes the writes readable on return.
		if busy, _ := s.holds(ctx, b.xid); !busy || pause(ctx) != nil {
			return err
		}
	}
}

// settleElsewhere tries once more after the connection was given up. The server
// does not notice that while a statement waits or runs, so it is told.
func (b *branch) settleElsewhere(ctx context.Context, outcome wire.Outcome) error {
	soon, cancel := context.WithTimeout(ctx, reconnectTimeout)
	defer cancel()
	s, err := borrow(soon, b.source.db, func(s session) error {
		if s.store() != b.store() {
			return settingError{errors.New("the pool now leads to another server")}
		}
		if err := s.evict(soon, b.xid, 0); err != nil {
			return err
		}
		b.suspectLeftovers(soon, s)
		return b.settle(ctx, s, outcome)
	})
	if err != nil {
		return fmt.Errorf("the connection was lost, and the branch may be prepared: %w", err)
	}
	_ = s.conn.Close()
	return nil
}
