package postgres

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/paxoscommit/paxoscommit/internal/resource/setup"
)

// acknowledgeTimeout is how long a listing waits for the synchronous standbys.
const acknowledgeTimeout = 2 * time.Second

var (
	errWaitCancelled = errors.New("the wait for the synchronous standbys was cancelled, so only the primary is known to have the change")
	errUnconfirmed   = errors.New("the branch is finished on the primary, and the nodes must confirm that the synchronous standbys have that")
	errServerChanged = errors.New("another server has taken the place of the one that answered before")
	errNotAcked      = setup.Fault{
		What: "the synchronous standbys did not acknowledge a write within " + acknowledgeTimeout.String(),
		Fix:  "bring back the standbys that synchronous_standby_names asks for, or, if one was promoted, stop this server and make the URL lead to that one",
	}
)

const (
	// startedExpr tells one run of a primary from every other, also behind a pooler.
	startedExpr = "(extract(epoch FROM pg_catalog.pg_postmaster_start_time()) * 1000000)::bigint"
	// replicatedExpr is true if the server has synchronous standbys.
	replicatedExpr = "pg_catalog.current_setting('synchronous_standby_names') <> ''"
	// waitsExpr is true if the session's commits wait until those have flushed them.
	waitsExpr = "pg_catalog.current_setting('synchronous_commit') IN ('on', 'remote_apply')"
	// warnsExpr is true if the session is told when that wait is cancelled.
	warnsExpr = "pg_catalog.current_setting('client_min_messages') <> 'error'"

	// makeWaitSQL and makeWarnSQL make those true until the end of the transaction. They do
	// without set_config, which a database with row-level security may have revoked.
	makeWaitSQL = "SET LOCAL synchronous_commit = on"
	makeWarnSQL = "SET LOCAL client_min_messages = warning"

	// barrierQuery commits a write that needs no table and no privilege. The log is
	// replicated in order, so once the standbys acknowledge that write they hold all
	// that the server did before it. The query yields startedExpr.
	barrierQuery = "SELECT " + startedExpr + " FROM pg_catalog.concat(" +
		"pg_catalog.set_config('synchronous_commit', 'on', true), pg_catalog.set_config('client_min_messages', 'warning', true), " +
		"pg_catalog.pg_logical_emit_message(true, 'paxoscommit', ''::text))"
)

// barrier returns nil once the synchronous standbys hold all that the server has done so
// far. started is that server's startedExpr.
func barrier(ctx context.Context, c *pgconn.PgConn, started string) error {
	answered, err := askText(ctx, c, barrierQuery)
	switch {
	case err != nil:
		return barrierError(err)
	case answered != started:
		return errServerChanged
	default:
		return nil
	}
}

func barrierError(err error) error {
	if sqlState(err) != insufficientPrivilege {
		return err
	}
	// It is not wrapped, or it would pass for a refusal to finish another role's branch.
	return setup.Fault{
		What: fmt.Sprintf("the role cannot make the write that waits for the synchronous standbys (%v)", err),
		Fix:  "in this database, GRANT it EXECUTE on the function named there: set_config, or pg_logical_emit_message in the form that takes text",
	}
}
