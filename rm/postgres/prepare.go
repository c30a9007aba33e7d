package postgres

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	// marker is a setting that a branch gives a value with SET LOCAL when it begins. The
	// value lasts as long as that transaction, so it shows that the session is still in it.
	marker = "paxoscommit.branch"
	// sdkMarkerValue can be a constant, because the SDK's branch has its connection to itself.
	// An HTTP caller's marker holds the XID.
	sdkMarkerValue = "open"
	// preconditionFailure is the text with which preconditionExpr fails if the marker is gone.
	preconditionFailure = "not the transaction of this branch: a COMMIT or ROLLBACK has ended that one, and whatever has been committed stays"

	// longWait is a wait for the standbys that a watchdog or an operator may have cancelled.
	longWait = time.Second
)

// pinSQL follows PREPARE behind a pooler. In transaction mode a pooler would give the
// server connection to somebody who then waits for the branch's locks, and the finish
// would queue behind all such waiters. An open transaction keeps the connection. The
// timeout takes it from an application that has frozen.
var pinSQL = []string{"BEGIN", "SET LOCAL idle_in_transaction_session_timeout = '5s'"}

// preconditionExpr yields the branch's serial, or fails if the branch must not be prepared.
// It fails by casting a text to bigint, so the server's error quotes that text.
//
// PREPARE TRANSACTION succeeds, and prepares nothing, in a transaction that has
// failed or ended. After a new BEGIN it prepares only a part of the work. The
// expression fails in all of these cases, since the marker lasts as long as the
// transaction that set it. The PREPARE is then skipped or, if it is sent by
// itself, finds a failed transaction. cases are further arms of its CASE, such as
// finishersCases, each of which yields a reason to fail.
func preconditionExpr(markerValue, cases string) string {
	return "(CASE WHEN pg_catalog.current_setting('" + marker + "', true) IS DISTINCT FROM '" + markerValue + "' THEN '" + preconditionFailure + "'" +
		cases + " ELSE pg_catalog.pg_current_xact_id()::text END)::bigint"
}

// prepareSQL does not escape the XID, whose text never needs it.
func prepareSQL(xid wire.XID) string { return "PREPARE TRANSACTION '" + xid.String() + "'" }

// originExpr is the server's timeline and position, and whether it has synchronous standbys.
// All of the branch's writes lie before that position, so a standby that has got that far
// never gives the branch's serial to another transaction, unless the branch has written nothing.
func (b *branch) originExpr() string {
	if b.walHidden {
		return noPositionExpr + ", " + replicatedExpr
	}
	return walFileExpr + ", pg_catalog.pg_current_wal_insert_lsn(), " + replicatedExpr
}

// Serial returns the server's 64-bit transaction id for a prepared branch.
func (b *branch) Serial() uint64 {
	b.guard.Lock()
	defer b.guard.Unlock()
	return b.serial
}

// Origin returns the timeline of a prepared branch, and the log's position just before it.
func (b *branch) Origin() wire.Origin {
	b.guard.Lock()
	defer b.guard.Unlock()
	return b.origin
}

// closingSQL returns the statements that end the application's work, and then select the given columns.
//
// It returns to the role that the connection came with. That role then owns the branch and
// can finish it, and a plain SET ROLE of the application's is undone. Deferred triggers run
// first, so that they run as the role that the application last set, and without
// statement_timeout, as they would in a COMMIT.
func (b *branch) closingSQL(columns string) []string {
	return []string{"SET LOCAL statement_timeout = 0", "SET CONSTRAINTS ALL IMMEDIATE", setRoleSQL(b.role), makeWaitSQL, makeWarnSQL, "SELECT " + columns}
}

// closingQuery is closingSQL as one query.
func (b *branch) closingQuery(columns string) string {
	return strings.Join(b.closingSQL(columns), "; ")
}

func (b *branch) prepareStatements(finishers []string) []string {
	return append(b.closingSQL(preconditionExpr(sdkMarkerValue, finishersCases(finishers))+", "+b.originExpr()), prepareSQL(b.xid))
}

// sendPrepare returns nil once the synchronous standbys have acknowledged the PREPARE.
func (b *branch) sendPrepare(ctx context.Context) (err error) {
	if !b.session.inspect(func(c *pgconn.PgConn) { err = b.prepareWithPgx(ctx, c) }) {
		return b.prepareWithOtherDriver(ctx)
	}
	return err
}

// prepareWithPgx goes below database/sql, which gives neither warnings nor the results of
// several statements.
func (b *branch) prepareWithPgx(ctx context.Context, c *pgconn.PgConn) error {
	return b.notePrepared(c, ask(ctx, c, strings.Join(b.pgxPrepareStatements(c), "; ")))
}

func (b *branch) pgxPrepareStatements(c *pgconn.PgConn) []string {
	// The server has to plan the check of the finishers each time. It is needless if
	// they are the branch's own role. A flight only guesses that role, and may be sent again.
	finishers := b.finishers
	if len(finishers) == 1 && finishers[0] == b.owner(c) {
		finishers = nil
	}
	if b.profile.pooled {
		return append(b.prepareStatements(finishers), pinSQL...)
	}
	return b.prepareStatements(finishers)
}

// notePrepared takes the reply to pgxPrepareStatements.
func (b *branch) notePrepared(c *pgconn.PgConn, answer reply) error {
	row, err := answer.row(4)
	b.pinned = b.profile.pooled && !c.IsClosed() && c.TxStatus() == 'T'
	if err != nil {
		return err
	}
	return b.noteOrigin(row)
}

// owner returns the role that the prepared branch will belong to.
func (b *branch) owner(c *pgconn.PgConn) string {
	if b.role == "none" {
		return c.ParameterStatus("session_authorization")
	}
	return b.role
}

// noteOrigin takes the values of preconditionExpr and originExpr.
func (b *branch) noteOrigin(values []string) (err error) {
	b.serial = parseSerial(values[0])
	b.replicated = values[3] == "t"
	b.origin.Term, err = parseTimeline(values[1])
	if err != nil {
		return err
	}
	b.origin.Position, err = parseLSN(values[2])
	return err
}

// prepareWithOtherDriver prepares through a driver that hides warnings. When a wait for the
// standbys is cancelled, the statement succeeds with only a warning. So a barrier follows the
// PREPARE, and one cancellation cannot pass for an acknowledgement. The barrier is repeated
// until one returns too quickly for a watchdog to have cancelled it.
func (b *branch) prepareWithOtherDriver(ctx context.Context) error {
	if err := b.readOrigin(ctx); err != nil {
		return err
	}
	sql := strings.Join(b.prepareStatements(b.finishers), "; ")
	if b.replicated {
		sql += "; " + barrierQuery
	}
	began := time.Now()
	if err := b.session.exec(ctx, sql); err != nil {
		return err
	}
	for b.replicated && time.Since(began) > longWait {
		began = time.Now()
		if began.After(b.guard.Deadline()) {
			return fmt.Errorf("waiting for the synchronous standbys: %w", context.DeadlineExceeded)
		}
		started, err := b.session.queryText(ctx, barrierQuery)
		if err != nil {
			return barrierError(err)
		}
		if started != b.profile.started {
			return errServerChanged
		}
	}
	// A driver may cancel the wait when the context ends, and then report success.
	return ctx.Err()
}

// readOrigin reads the branch's serial and origin. It also checks that the branch is on the
// server that the profile describes, since a pooler may have given the two to different ones.
func (b *branch) readOrigin(ctx context.Context) error {
	text, err := b.session.queryText(ctx,
		"SELECT pg_catalog.concat_ws(' ', "+preconditionExpr(sdkMarkerValue, "")+", "+b.originExpr()+", "+waitsExpr+", "+startedExpr+")")
	if err != nil {
		return err
	}
	values := strings.Fields(text)
	if len(values) != 6 {
		return fmt.Errorf("the server describes the branch as %.80q", text)
	}
	if values[5] != b.profile.started {
		return errServerChanged
	}
	b.waits = b.profile.waits && values[4] == "t"
	return b.noteOrigin(values)
}
