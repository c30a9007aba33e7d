package postgres

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5/pgconn"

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
		return "", errUndecided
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
	// waitQuery tells whether a statement from finishSQL waits for standbys, in such a way
	// that a cancelled wait shows. Those statements cannot run in a transaction block, so
	// SET LOCAL cannot make them, and a plain SET would stay on the connection.
	waitQuery = "SELECT " + replicatedExpr + ", " + waitsExpr + " AND " + warnsExpr + ", " + startedExpr
	// standbysQuery is the least that shows a server to have no synchronous standbys.
	standbysQuery = "SHOW synchronous_standby_names"
)

// A finisher commits or rolls back a prepared branch, and sees that the synchronous
// standbys have that.
type finisher struct {
	sql string // from finishSQL
	// role, unless it is empty, is the one to take for that statement.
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
	queries, at := f.queries(c.TxStatus() != 'I')
	replies, err := exchange(ctx, c, queries...)
	if err != nil {
		return err
	}
	if f.role != "" && replies[at+1].err != nil {
		abandon(c) // it may still have the role
	}
	if err := replies[at].err; err != nil {
		return finishError(err)
	}
	last := replies[len(replies)-1]
	if !f.replicated {
		names, err := last.row(1)
		if err != nil || names[0] == "" {
			return err
		}
		return barrier(ctx, c, f.started)
	}
	// The settings are read on both sides of the statement, since a reload can change them.
	before, errBefore := replies[at-1].row(3)
	after, errAfter := last.row(3)
	switch {
	case errBefore != nil || errAfter != nil:
		return errors.Join(errBefore, errAfter)
	case before[2] != after[2]:
		return errServerChanged
	case after[0] == "f":
		return nil
	case before[0] == "t" && before[1] == "t" && after[1] == "t":
		return nil
	default:
		return barrier(ctx, c, after[2])
	}
}

// queries returns what to send in one write, and the place of f.sql in that.
func (f finisher) queries(pinned bool) (queries []string, at int) {
	if pinned {
		queries = append(queries, "ROLLBACK")
	}
	if f.role != "" {
		queries = append(queries, setRoleSQL(f.role))
	}
	check := standbysQuery
	if f.replicated {
		check = waitQuery
		queries = append(queries, check)
	}
	at = len(queries)
	queries = append(queries, f.sql)
	if f.role != "" {
		queries = append(queries, "RESET ROLE")
	}
	return append(queries, check), at
}

// finish runs a statement from finishSQL on one of the application's connections.
func (b *branch) finish(ctx context.Context, s session, sql string) (err error) {
	f := finisher{sql: sql, replicated: b.replicated, started: b.profile.started}
	if s.inspect(func(c *pgconn.PgConn) { err = f.run(ctx, c) }) {
		return err
	}
	// Other drivers hide a cancelled wait, so their word counts only where there is no
	// standby to wait for. A node's listing confirms the rest.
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
