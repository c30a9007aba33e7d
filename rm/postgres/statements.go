package postgres

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// storeExpr names the database. A server that is made again has another system
// identifier, and a database that is made again another oid.
const storeExpr = `(SELECT system_identifier FROM pg_catalog.pg_control_system()) || '/' ||
	(SELECT oid FROM pg_catalog.pg_database WHERE datname = pg_catalog.current_database())`

// storeID hashes the value of storeExpr. Rosters hold the result, so it must
// never change.
func storeID(name string) wire.StoreID {
	sum := sha256.Sum256([]byte("postgres/" + name))
	return wire.StoreID(max(binary.BigEndian.Uint64(sum[:]), 1))
}

// storeError explains the failure of a query that uses storeExpr.
func storeError(err error) error {
	switch sqlState(err) {
	case undefinedFunction:
		return fmt.Errorf("%w; the server is too old: upgrade to PostgreSQL %d or later", err, oldestMajorVersion)
	case insufficientPrivilege:
		return fmt.Errorf("%w; the role needs EXECUTE ON FUNCTION pg_control_system() and SELECT ON pg_database, pg_prepared_xacts: GRANT them in this database", err)
	default:
		return err
	}
}

// timeouts are the settings with which the server drops unprepared work.
var timeouts = [...]struct {
	name  string
	grace time.Duration
	ownMs string // how to read it, if not as an interval
}{
	{name: "idle_in_transaction_session_timeout"},
	// From PostgreSQL 17. It costs the connection, so the others go first.
	{name: "transaction_timeout", grace: time.Second},
	// Nothing else ends a write to an application that has stopped reading. Other
	// systems lack the option, and would log each attempt to set it.
	{name: "tcp_user_timeout", grace: time.Second,
		ownMs: "CASE WHEN pg_catalog.version() LIKE '%linux%' THEN pg_catalog.current_setting('tcp_user_timeout', true) END"},
	// Deferred constraints wait for locks beyond the reach of statement_timeout.
	{name: "lock_timeout"},
	{name: "statement_timeout"},
}

// A profile is what is read once from each connection.
type profile struct {
	store wire.StoreID
	// ownMs holds the connection's own timeouts: 0 if off, -1 if the server has
	// no such setting.
	ownMs [len(timeouts)]int64
}

// profileKey is where a pgx connection keeps its profile.
const profileKey = "github.com/paxoscommit/paxoscommit/rm/postgres"

var profileQuery = func() string {
	query := "SELECT pg_catalog.concat_ws(' ', " + storeExpr
	for _, t := range timeouts {
		ms := cmp.Or(t.ownMs, "1000 * extract(epoch FROM pg_catalog.current_setting('"+t.name+"', true)::interval)")
		query += ", coalesce((" + ms + ")::bigint, -1)"
	}
	return query + ")"
}()

func parseProfile(text string) (*profile, error) {
	fields := strings.Fields(text)
	if len(fields) != 1+len(timeouts) {
		return nil, fmt.Errorf("the server describes itself as %.80q", text)
	}
	p := &profile{store: storeID(fields[0])}
	for i, field := range fields[1:] {
		var err error
		if p.ownMs[i], err = strconv.ParseInt(field, 10, 64); err != nil {
			return nil, fmt.Errorf("reading %s: %w", timeouts[i].name, err)
		}
	}
	return p, nil
}

// beginSQL takes no snapshot, so the application can still choose the isolation
// level. It leaves stricter timeouts as they are.
func (p *profile) beginSQL(mark string, timeout time.Duration) string {
	sql := fmt.Appendf(make([]byte, 0, 256), "BEGIN; SET LOCAL "+marker+" = '%s'", mark)
	for i, t := range timeouts {
		// Rounded up, because 0 turns a timeout off.
		ms := min(max(timeout.Milliseconds(), 0)+1+t.grace.Milliseconds(), math.MaxInt32)
		if own := p.ownMs[i]; own == 0 || own > ms {
			sql = fmt.Appendf(sql, "; SET LOCAL %s = %d", t.name, ms)
		}
	}
	return string(sql)
}

const (
	marker       = "paxoscommit.branch"
	guardFailure = "not the transaction of this branch"
	// sdkMark is enough where a branch has its connection to itself.
	sdkMark = "open"
)

// prepareSQL yields the branch's serial, and prepares it.
//
// PREPARE TRANSACTION succeeds, and prepares nothing, in a transaction that has
// failed or ended. After a new BEGIN it prepares only a part of the work. The
// first statement fails in all of these cases, since the marker lasts as long as
// the transaction that set it. The PREPARE is then skipped or, if it is sent by
// itself, finds a failed transaction. The text of an XID never needs quoting.
func prepareSQL(mark string, xid wire.XID) string {
	return "SELECT (CASE pg_catalog.current_setting('" + marker + "', true) WHEN '" + mark +
		"' THEN pg_catalog.pg_current_xact_id()::text ELSE '" + guardFailure + "' END)::bigint" +
		"; PREPARE TRANSACTION '" + xid.String() + "'"
}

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

const roleAdvice = "connect as the role that the application prepares with, or as a superuser"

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
