package postgres

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/paxoscommit/paxoscommit/internal/resource/sqlconn"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// finishSQL returns a statement that flushes its log record before it answers,
// whatever synchronous_commit says. So does PREPARE TRANSACTION.
func finishSQL(xid wire.XID, outcome wire.Outcome) (string, error) {
	switch outcome {
	case wire.Committed:
		return "COMMIT PREPARED '" + xid.String() + "'", nil
	case wire.Aborted:
		return "ROLLBACK PREPARED '" + xid.String() + "'", nil
	default:
		return "", sqlconn.ErrUndecided
	}
}

// finishError translates the failure of a statement from finishSQL.
func finishError(err error) error {
	switch sqlState(err) {
	case undefinedObject:
		return fmt.Errorf("%w: %w", rm.ErrNotPrepared, err)
	case notInRequiredState:
		return fmt.Errorf("%w: %w", rm.ErrBusy, err)
	case insufficientPrivilege:
		return fmt.Errorf("%w; %s", err, roleAdvice)
	default:
		return err
	}
}

const (
	// waitQuery tells whether the server has synchronous standbys, and whether this session
	// waits for them and is warned if that wait is cancelled. The settings can only be read,
	// not forced: a statement from finishSQL cannot run in a transaction block, which rules
	// out SET LOCAL, and a plain SET would stay on the connection.
	waitQuery = "SELECT " + replicatedExpr + ", " + waitsExpr + " AND " + warnsExpr + ", " + startedExpr
	// standbysQuery is the cheapest way to show that a server has no synchronous standbys.
	standbysQuery = "SHOW synchronous_standby_names"
)

// A finisher commits or rolls back a prepared branch, and sees that the synchronous
// standbys have that.
type finisher struct {
	sql string // from finishSQL
	// role, unless it is empty, is the role to take for that statement. If it is set,
	// replicated must be set too.
	role string
	// replicated says that the server is expected to have synchronous standbys. A wrong
	// guess costs time, and is safe.
	replicated bool
	// started is the startedExpr of the server that prepared the branch. It is needed
	// unless replicated is set.
	started string
}

// run takes one round trip, and a second for a barrier if there are synchronous standbys
// that the statement itself cannot be shown to have waited for.
func (f finisher) run(ctx context.Context, c *pgconn.PgConn) error {
	replies, err := exchange(ctx, c, f.requests(c.TxStatus() != 'I')...)
	if err != nil {
		return err
	}
	inTransaction := c.TxStatus() != 'I'
	mayHaveRole := f.role != "" && replies[1].err != nil
	if inTransaction || mayHaveRole {
		abandon(c)
	}
	if err := replies[0].err; err != nil {
		return finishError(err)
	}
	switch rows := replies[0].rows; {
	case !f.replicated && len(rows) == 1 && len(rows[0]) == 1:
		if rows[0][0] == "" {
			return nil
		}
		return barrier(ctx, c, f.started)
	case f.replicated && len(rows) == 2 && len(rows[0]) == 3 && len(rows[1]) == 3:
		// The settings are read on both sides of the statement, since a reload can change them.
		before, after := rows[0], rows[1]
		waited := before[0] == "t" && before[1] == "t" && after[1] == "t"
		if after[0] == "f" || waited {
			return nil
		}
		return barrier(ctx, c, after[2])
	default:
		return fmt.Errorf("the server answered a finish with %d rows of another shape", len(rows))
	}
}

// requests returns the finish as one pipeline, which a pooler has to give to one server
// connection. A second request resets the role, since that must happen after an error too.
func (f finisher) requests(pinned bool) []request {
	var opening []string
	if pinned {
		opening = []string{"ROLLBACK"}
	}
	switch {
	case f.role != "":
		// The last BEGIN keeps a pooler from lending the connection while it has the role.
		return []request{
			pipeline(append(opening, "BEGIN", setRoleSQL(f.role), waitQuery, "COMMIT", f.sql, "BEGIN", waitQuery)...),
			simpleQuery("ROLLBACK; RESET ROLE"),
		}
	case f.replicated:
		return []request{pipeline(append(opening, "BEGIN", waitQuery, "COMMIT", f.sql, waitQuery)...)}
	default:
		return []request{pipeline(append(opening, f.sql, standbysQuery)...)}
	}
}

// finish runs a statement from finishSQL on one of the application's connections.
func (b *branch) finish(ctx context.Context, s session, sql string) (err error) {
	f := finisher{sql: sql, replicated: b.replicated, started: b.profile.started}
	if s.inspect(func(c *pgconn.PgConn) { err = f.run(ctx, c) }) {
		return err
	}
	// Other drivers hide a cancelled wait, so their success counts only where there is no
	// standby to wait for. In other cases a node's listing has to confirm it.
	if err := s.exec(ctx, sql); err != nil {
		return finishError(err)
	}
	if b.replicated || ctx.Err() != nil {
		return errUnconfirmed
	}
	if b.waits {
		// Had a standby been added since the PREPARE, the statement would have waited for it.
		return nil
	}
	started, err := s.queryText(ctx, "SELECT CASE WHEN "+replicatedExpr+" THEN 0 ELSE "+startedExpr+" END")
	if err == nil && started != b.profile.started {
		return errUnconfirmed
	}
	return err
}
