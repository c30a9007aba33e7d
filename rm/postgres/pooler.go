package postgres

import (
	"strconv"

	"github.com/jackc/pgx/v5/pgconn"
)

// sharedBackendExpr is true on a backend that has ever run a branch, since the name of a setting
// stays defined once it has been set. A node runs none, so it can get such a backend only from a
// pool that it shares with applications.
const sharedBackendExpr = "pg_catalog.current_setting('" + marker + "', true) IS NOT NULL"

// relayed reports whether something other than the backend with this process id greeted the
// connection. A pooler makes up an id, since it has no one backend to name.
func relayed(c *pgconn.PgConn, backendPID string) bool {
	return strconv.FormatUint(uint64(c.PID()), 10) != backendPID
}
