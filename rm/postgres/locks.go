package postgres

import (
	"context"
	"fmt"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/paxoscommit/paxoscommit/internal/core/locks"
	"github.com/paxoscommit/paxoscommit/internal/resource/setup"
	"github.com/paxoscommit/paxoscommit/wire"
)

// maxSessionName is what the server keeps of an application_name. It is enough for any id.
const maxSessionName = 63

// sessionName returns the application_name of a session that is inside a branch. That is the
// one setting that other sessions can see, so the nodes know the session by it. It is the branch's
// name, or only the transaction's if that is too long. The name that the application gave the
// session follows, as far as it fits.
func sessionName(xid wire.XID, ownName string) string {
	name := xid.String()
	if len(name) > maxSessionName {
		name = xid.Tx.String()
	}
	name = strings.TrimSpace(name + " " + ownName)
	return strings.ToValidUTF8(name[:min(len(name), maxSessionName)], "")
}

func applicationName(c *pgconn.PgConn) string { return c.ParameterStatus("application_name") }

// The rows of locksQuery are of three kinds. It reads pg_locks once, so they agree.
//
//	session   its pid, the id of its transaction on the server, its application_name
//	blocker   the pid of a session that waits, one that it waits for, the type of the lock
//	prepared  the pid of a session that waits, the name of a prepared transaction that it waits for
//
// pg_blocking_pids gives 0 for any prepared transaction. Each lock of one has the virtual id
// of the lock on its own transaction id, and pg_prepared_xacts names that.
var locksQuery = `WITH l AS MATERIALIZED (
		SELECT pid, locktype, granted, virtualtransaction, transactionid, mode,
			ROW(locktype, database, relation, page, tuple, virtualxid, transactionid, classid, objid, objsubid)::text AS object
		FROM pg_catalog.pg_locks WHERE NOT fastpath OR locktype = 'virtualxid'
	), a AS MATERIALIZED (
		SELECT pid, application_name FROM pg_catalog.pg_stat_get_activity(NULL)
		WHERE datid = (SELECT oid FROM pg_catalog.pg_database WHERE datname = pg_catalog.current_database())
	), w AS MATERIALIZED (
		SELECT l.*, pg_catalog.pg_blocking_pids(pid) AS blockers FROM l JOIN a USING (pid) WHERE NOT granted
	)
	SELECT 'session', pid, min(virtualtransaction), application_name FROM a JOIN l USING (pid) GROUP BY pid, application_name
	UNION ALL SELECT 'blocker', pid, pg_catalog.unnest(blockers)::text, locktype FROM w
	UNION ALL SELECT DISTINCT 'prepared', w.pid, p.gid, '' FROM w
		JOIN l AS held ON held.pid IS NULL AND held.object = w.object AND ` + conflictExpr + `
		JOIN l AS own ON own.pid IS NULL AND own.virtualtransaction = held.virtualtransaction AND own.locktype = 'transactionid'
		JOIN pg_catalog.pg_prepared_xact() AS p ON p.transaction = own.transactionid
		WHERE 0 = ANY (w.blockers)
	LIMIT ` + strconv.Itoa(locks.MaxWaits)

// conflictExpr is true if the mode that w asks for conflicts with the one that is held. It is
// the table of conflicts in PostgreSQL's manual, with a bit for each mode.
const conflictExpr = `0 <> (ARRAY[128, 192, 240, 248, 236, 252, 254, 255])[pg_catalog.array_position(` + lockModes + `, w.mode)]
	& (1 << (pg_catalog.array_position(` + lockModes + `, held.mode) - 1))`

const lockModes = `ARRAY['AccessShareLock', 'RowShareLock', 'RowExclusiveLock', 'ShareUpdateExclusiveLock',
	'ShareLock', 'ShareRowExclusiveLock', 'ExclusiveLock', 'AccessExclusiveLock']`

// Locks returns the sessions of this database that are inside a branch, and who waits for whom.
// Sessions carry their transactions' ids, so it needs no branches to look for.
func (r *resource) Locks(ctx context.Context, _ []wire.XID) (locks.Snapshot, error) {
	answer := r.query(ctx, locksQuery)
	if sqlState(answer.err) == insufficientPrivilege {
		return locks.Snapshot{}, setup.Fault{
			What: fmt.Sprintf("the role cannot see who waits for a lock (%v), %s", answer.err, setup.BlindToLocks),
			Fix:  "in this database, GRANT it EXECUTE on the function, or SELECT on the view, that is named there",
		}
	}
	return parseLocks(answer.rows), answer.err
}

// A backend is a session as locksQuery shows it.
type backend struct {
	locks.Session
	queued   bool     // it waits for its turn at a row, behind others who wait for that row
	blockers []string // their pids
	prepared []locks.Session
}

func parseLocks(rows [][]string) (s locks.Snapshot) {
	backends := make(map[string]*backend)
	var order []*backend
	for _, row := range rows {
		if row[0] != "session" {
			continue
		}
		b := &backend{Session: locks.Session{Name: "pid " + row[1], Serial: row[2]}}
		text, _, _ := strings.Cut(row[3], " ")
		if xid, err := wire.ParseXID(text); err == nil {
			b.XID = xid
		} else if id, err := wire.ParseTxID(text); err == nil {
			b.XID.Tx = id
		}
		if b.XID != (wire.XID{}) {
			s.Branches = append(s.Branches, b.XID)
		}
		backends[row[1]] = b
		order = append(order, b)
	}
	for _, row := range rows {
		switch b := backends[row[1]]; {
		case b == nil:
		case row[0] == "blocker":
			b.blockers = append(b.blockers, row[2])
			b.queued = row[3] == "tuple"
		case row[0] == "prepared":
			xid, _ := wire.ParseXID(row[2]) // zero if it is somebody else's
			b.prepared = append(b.prepared, locks.Session{XID: xid, Name: fmt.Sprintf("prepared transaction %.80q", row[2]), Prepared: true})
		}
	}
	for _, b := range order {
		for _, holder := range b.holders(backends) {
			if len(s.Waits) < locks.MaxWaits {
				s.Waits = append(s.Waits, locks.Wait{Waiter: b.Session, Holder: holder})
			}
		}
	}
	return s
}

// holders returns those whom b waits for. In a row's queue, that is whom the first in the queue
// waits for. The others only stand in line, and aborting one of them would free nothing.
func (b *backend) holders(backends map[string]*backend) []locks.Session {
	holders := b.prepared
	for _, pid := range b.blockers {
		switch other := backends[pid]; {
		case other == nil:
		case !b.queued:
			holders = append(holders, other.Session)
		case !other.queued:
			holders = append(holders, other.holders(backends)...)
		}
	}
	return holders
}

// Evict ends the sessions that are still inside the branch's transaction. One that
// has prepared, failed or rolled back has its own name again. A node that is a member
// of the session's role takes that role first, since it may not inherit its privileges.
func (r *resource) Evict(ctx context.Context, xid wire.XID) error {
	return r.query(ctx, `SELECT
			CASE WHEN NOT pg_catalog.pg_has_role(usesysid, 'USAGE') AND `+canBecomeExpr("session_user", "usesysid")+`
				THEN pg_catalog.set_config('role', usename, true) END,
			pg_catalog.pg_terminate_backend(pid)
		FROM pg_catalog.pg_stat_activity
		WHERE datname = pg_catalog.current_database() AND application_name ~ '^`+xid.Tx.String()+`([. ]|$)'`).err
}
