package postgres

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/paxoscommit/paxoscommit/internal/resource/sqlconn"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	busyPause = 2 * time.Millisecond
	// reconnectTimeout is short because lock waiters may have the whole pool, and
	// the nodes do not need it.
	reconnectTimeout = time.Second
)

type phase uint8

const (
	working   phase = iota // no PREPARE has been sent
	preparing              // one has, and was not acknowledged
	prepared
	ended
)

// A branch is an rm.Work. It keeps its connection until it ends, so those who
// wait for its locks cannot keep it from finishing.
type branch struct {
	source   lender
	xid      wire.XID
	deadline time.Time

	slot    sqlconn.Slot // locked for each use of the connection
	session session
	phase   phase
	retired bool // see RetireConnection

	profile   *profile
	hidden    bool     // the store hides its log; see walTrialQuery
	role      string   // that the connection had when the branch began
	finishers []string // the roles that must be able to finish it

	// These are known once it is prepared.
	serial     uint64
	origin     wire.Origin
	replicated bool // the server has synchronous standbys
	waits      bool // see waitsExpr; only other drivers than pgx need it
	pinned     bool // see pinSQL

	// spoiled is a failure that the server knows nothing of. The server's own are
	// the guard's business, since a savepoint can undo them; cause is the last.
	spoiled error
	cause   error
	vetoed  error // why some SQL was not sent
}

func (b *branch) Store() wire.StoreID { return b.profile.store }

func (b *branch) Prepare(ctx context.Context) error {
	b.slot.Lock()
	defer b.slot.Unlock()
	b.drain(ctx)
	if err := b.refusal(); err != nil {
		return err
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	b.phase = preparing
	err := b.sendPrepare(ctx)
	switch {
	case err == nil:
		b.phase = prepared
		return nil
	case strings.Contains(err.Error(), guardFailure):
		return errEscaped
	case unfinishable(err) != nil:
		return unfinishable(err)
	case b.cause != nil && sqlState(err) == inFailedTransaction:
		return earlier(b.cause)
	default:
		return withHint(err)
	}
}

func (b *branch) Finish(ctx context.Context, outcome wire.Outcome) error {
	b.slot.Lock()
	defer b.slot.Unlock()
	if b.phase == ended {
		return errEnded
	}
	sql, err := finishSQL(b.xid, outcome)
	if err != nil {
		b.leave()
		return err
	}
	b.drain(ctx)
	was := b.phase
	b.phase = ended
	switch {
	case was == prepared:
		return b.finishPrepared(ctx, sql, outcome)
	case outcome == wire.Committed:
		b.session.discard()
		return errors.New("a branch that is not prepared cannot commit")
	case was == preparing:
		return b.rollBackInDoubt(ctx, sql)
	default:
		b.rollBackUnprepared(ctx)
		return nil
	}
}

func (b *branch) Release() {
	b.slot.Lock()
	defer b.slot.Unlock()
	b.leave()
}

// leave ends the branch without a word to the server.
func (b *branch) leave() {
	b.slot.Cancel(b.named(errEnded))
	switch {
	case b.phase == ended:
	case b.phase == prepared && !b.pinned:
		b.giveBack(b.session)
	default:
		b.session.discard()
	}
	b.phase = ended
}

// RetireConnection has the connection closed when the branch ends.
func (b *branch) RetireConnection() {
	b.slot.Lock()
	defer b.slot.Unlock()
	b.retired = true
}

// giveBack ends a session that is outside any transaction.
func (b *branch) giveBack(s session) {
	if !b.retired {
		s.release()
		return
	}
	// A pgx pool would keep a connection that works.
	ctx, cancel := context.WithTimeout(context.Background(), hangUpTimeout)
	defer cancel()
	s.inspect(func(c *pgconn.PgConn) { _ = c.Close(ctx) })
	s.discard()
}

// rollBackUnprepared cannot fail: closing the connection rolls back just as well.
func (b *branch) rollBackUnprepared(ctx context.Context) {
	if b.session.exec(ctx, "ROLLBACK") != nil {
		b.session.discard()
		return
	}
	b.giveBack(b.session)
}

// finishPrepared tries once more if the connection is lost, so that the writes
// are readable on return wherever the server can be reached.
func (b *branch) finishPrepared(ctx context.Context, sql string, outcome wire.Outcome) error {
	err := b.finishOn(ctx, b.session, sql)
	// Absence counts only here, where the branch was prepared, and never for a
	// commit: that takes an acknowledgement or a node's listing.
	if outcome == wire.Aborted && errors.Is(err, rm.ErrNotPrepared) {
		return nil
	}
	if !disconnected(err) {
		return err
	}
	borrowCtx, cancel := context.WithTimeout(ctx, reconnectTimeout)
	defer cancel()
	s, borrowErr := b.source.borrow(borrowCtx)
	if borrowErr != nil {
		return err
	}
	return b.finishOn(ctx, s, sql)
}

// rollBackInDoubt does not judge by the error that PREPARE gave. Only an answer
// to a later statement on the same connection shows that it is not in flight.
func (b *branch) rollBackInDoubt(ctx context.Context, sql string) error {
	if b.pinned { // the statement after the PREPARE has been answered
		return b.finishPrepared(ctx, sql, wire.Aborted)
	}
	if err := b.session.exec(ctx, "ROLLBACK"); err != nil {
		b.session.discard()
		return fmt.Errorf("the connection was lost, and the branch may be prepared: %w", err)
	}
	return b.finishPrepared(ctx, sql, wire.Aborted)
}

// finishOn runs a statement from finishSQL, waits for whoever else is finishing
// the branch, and ends the session.
func (b *branch) finishOn(ctx context.Context, s session, sql string) error {
	for {
		err := b.finish(ctx, s, sql)
		if errors.Is(err, rm.ErrBusy) {
			select {
			case <-time.After(busyPause):
				continue
			case <-ctx.Done():
			}
		}
		if disconnected(err) {
			s.discard()
		} else {
			b.giveBack(s)
		}
		return err
	}
}
