package postgres

import (
	"cmp"
	"context"
	"net"
	"os"
	"strconv"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/paxoscommit/paxoscommit/internal/resource/setup"
)

// sharedBackendExpr is true on a backend that has ever run a branch, since the name of a setting
// stays defined once it has been set. A node runs none, so it can get such a backend only from a
// pool that it shares with applications.
const sharedBackendExpr = "pg_catalog.current_setting('" + marker + "', true) IS NOT NULL"

// behindProxy reports whether the process id that the connection was given at its start differs
// from the backend's own. A pooler makes up an id, since it has no one backend to name.
func behindProxy(c *pgconn.PgConn, backendPID string) bool {
	return strconv.FormatUint(uint64(c.PID()), 10) != backendPID
}

// sharedFor is how long a pool counts as shared after a listing has last shown that.
const sharedFor = 5 * time.Minute

// poolQuery yields the backend's process id and its age in microseconds, the names of its pool,
// whether it has run a branch, and whether its role is a member of another that can log in, as a
// role made for nodes is.
const poolQuery = `SELECT pg_catalog.pg_backend_pid(),
	(SELECT (extract(epoch FROM pg_catalog.clock_timestamp() - backend_start) * 1000000)::bigint
		FROM pg_catalog.pg_stat_activity WHERE pid = pg_catalog.pg_backend_pid()),
	pg_catalog.current_database(), session_user, ` + sharedBackendExpr + `,
	pg_catalog.current_setting('is_superuser') = 'off' AND EXISTS (SELECT FROM pg_catalog.pg_roles
		WHERE rolcanlogin AND rolname <> session_user AND pg_catalog.pg_has_role(session_user, oid, 'MEMBER'))`

// describePool returns the pool that the URL leads through, or zero.
//
// A proxy that pools nothing may make up a process id too, so the proof is a backend that is older
// than the connection. A pooler may start a new backend as well, so there are several attempts.
func (r *resource) describePool(ctx context.Context) (pool setup.Pool, err error) {
	const attempts = 4
	p, err := r.finder.primary(ctx)
	if err != nil {
		return pool, err
	}
	config := &r.finder.config.ConnConfig.Config
	for attempt, again := 0, true; again && attempt < attempts && err == nil; attempt++ {
		began := time.Now()
		err = p.address.withNewConn(ctx, config, func(ctx context.Context, c *pgconn.PgConn) error {
			row, err := ask(ctx, c, poolQuery).row(6)
			again = err == nil && behindProxy(c, row[0])
			if !again {
				return err
			}
			// A backend that is no older than this connection proves nothing. One whose age
			// the role may not read is taken to be pooled.
			age, unreadable := strconv.ParseInt(row[1], 10, 64)
			again = unreadable == nil && age <= time.Since(began).Microseconds()
			if again {
				return nil
			}
			entry := cmp.Or(config.Database, config.User)
			pool = setup.Pool{
				Pooler: p.address.globalName(), Database: entry, User: row[3],
				Shared:    row[4] == "t" || r.sawSharedBackend(),
				Dedicated: row[5] == "t" || entry != row[2],
			}
			return nil
		})
	}
	return pool, err
}

func (r *resource) sawSharedBackend() bool {
	at := r.sharedAt.Load()
	return at != nil && time.Since(*at) < sharedFor
}

// globalName names the address so that two machines give the same name only to the same place.
func (a address) globalName() string {
	host := a.ip
	if ip := net.ParseIP(a.ip); ip == nil || ip.IsLoopback() {
		host, _ = os.Hostname() // without one, all such addresses pass for the same
	}
	return net.JoinHostPort(host, strconv.Itoa(int(a.port)))
}
