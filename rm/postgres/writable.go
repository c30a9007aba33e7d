package postgres

import (
	"context"
	"fmt"
	"strconv"

	"github.com/paxoscommit/paxoscommit/internal/resource/setup"
)

// slotsColumns are how many of the server's slots for prepared transactions are in use, by any
// of its databases, and how many it has.
const slotsColumns = "(SELECT count(*) FROM pg_catalog.pg_prepared_xacts), pg_catalog.current_setting('max_prepared_transactions')"

// newSessionReadOnlyExpr is true if a session that began now would be read-only by default. This
// session's own value follows the server's configuration, but not a later ALTER DATABASE or ALTER
// ROLE, so those are read from the catalog, in the server's order of precedence.
const newSessionReadOnlyExpr = `coalesce(
	(SELECT pg_catalog.split_part(entry, '=', 2)::boolean FROM pg_catalog.pg_db_role_setting, pg_catalog.unnest(setconfig) AS entry
		WHERE pg_catalog.split_part(entry, '=', 1) = 'default_transaction_read_only'
		AND setdatabase IN (0, (SELECT oid FROM pg_catalog.pg_database WHERE datname = pg_catalog.current_database()))
		AND setrole IN (0, (SELECT oid FROM pg_catalog.pg_roles WHERE rolname = session_user))
		ORDER BY setrole DESC, setdatabase DESC LIMIT 1),
	pg_catalog.current_setting('default_transaction_read_only')::boolean AND EXISTS (SELECT FROM pg_catalog.pg_settings
		WHERE name = 'default_transaction_read_only' AND source NOT IN ('global', 'database', 'user', 'database user')))`

const slotsAdvice = "look for old entries in pg_prepared_xacts, or raise max_prepared_transactions, on the standbys first, and restart"

var (
	errNoSlots = setup.Fault{
		What: "max_prepared_transactions is 0",
		Fix:  "run ALTER SYSTEM SET max_prepared_transactions = 100 (or as many as max_connections), and restart the server",
	}
	errReadOnly = setup.Fault{
		What: "default_transaction_read_only is on",
		Fix:  "turn it off for the server, the database and the role, or connect to the server that has taken this one's place",
	}
)

// Probe returns an error if the server would not let a branch write and prepare now.
func (r *resource) Probe(ctx context.Context) error {
	row, err := r.query(ctx, "SELECT "+slotsColumns+", "+newSessionReadOnlyExpr).row(3)
	if err != nil {
		return withAccessAdvice(err)
	}
	used, _ := strconv.Atoi(row[0])
	slots, _ := strconv.Atoi(row[1])
	switch {
	case slots == 0:
		return errNoSlots
	case used >= slots:
		return setup.Fault{What: fmt.Sprintf("its slots for prepared transactions are all in use (max_prepared_transactions is %d)", slots), Fix: slotsAdvice}
	case row[2] == "t":
		return errReadOnly
	default:
		return nil
	}
}
