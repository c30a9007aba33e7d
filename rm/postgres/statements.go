package postgres

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"iter"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/paxoscommit/paxoscommit/wire"
)

// databaseExpr identifies the database. A server that is created again has another system
// identifier, and a database that is created again has another oid.
const databaseExpr = `(SELECT system_identifier FROM pg_catalog.pg_control_system()) || '/' ||
	(SELECT oid FROM pg_catalog.pg_database WHERE datname = pg_catalog.current_database())`

// databaseID turns the value of databaseExpr into the database identity. Rosters hold
// the result, so the derivation must never change.
func databaseID(name string) wire.StoreID {
	sum := sha256.Sum256([]byte("postgres/" + name))
	return wire.StoreID(max(binary.BigEndian.Uint64(sum[:]), 1))
}

// withAccessAdvice explains the failure of a query that uses databaseExpr.
func withAccessAdvice(err error) error {
	var advice string
	switch sqlState(err) {
	case undefinedFunction:
		advice = fmt.Sprintf("the server is too old: upgrade to PostgreSQL %d or later", oldestMajorVersion)
	case insufficientPrivilege:
		advice = "the role needs EXECUTE on the function, or SELECT on the table or view, that is named there: GRANT it in this database"
	}
	if advice == "" || strings.Contains(err.Error(), advice) {
		return err
	}
	return fmt.Errorf("%w; %s", err, advice)
}

// timeouts are the settings with which the server drops unprepared work.
var timeouts = [...]struct {
	name  string
	grace time.Duration // added to the branch's timeout
	ownMs string        // SQL for the session's own value in milliseconds, if that is not an interval
}{
	{name: "idle_in_transaction_session_timeout"},
	// This exists from PostgreSQL 17. It closes the connection, so the others expire first.
	{name: "transaction_timeout", grace: time.Second},
	// Nothing else ends a write to an application that has stopped reading. Other
	// systems lack the option, and would log each attempt to set it.
	{name: "tcp_user_timeout", grace: time.Second,
		ownMs: "CASE WHEN pg_catalog.version() LIKE '%linux%' THEN pg_catalog.current_setting('tcp_user_timeout', true) END"},
	// Deferred constraints wait for locks beyond the reach of statement_timeout.
	{name: "lock_timeout"},
	{name: "statement_timeout"},
}

// A profile describes a connection and the server behind it.
type profile struct {
	database wire.StoreID
	started  string // the server's startedExpr
	pid      string // of the backend
	waits    bool   // see waitsExpr
	role     string // as SET ROLE takes it
	// ownMs holds the connection's own timeouts: 0 if off, -1 if the server has
	// no such setting.
	ownMs [len(timeouts)]int64
	// pooled says that a pooler may put another server behind the connection.
	// It is known only with pgx.
	pooled bool
	// seesForeignTables says that the role may read which foreign tables there are.
	seesForeignTables bool

	// opensAlone says that BEGIN has failed to go with a statement on this connection.
	opensAlone bool
}

// profileKey is where a pgx connection keeps its profile.
const profileKey = "github.com/paxoscommit/paxoscommit/rm/postgres"

// profileQuery has the role last, since a name may hold spaces.
var profileQuery = func() string {
	query := "SELECT pg_catalog.concat_ws(' ', " + databaseExpr + ", " + startedExpr + ", pg_catalog.pg_backend_pid(), " + waitsExpr +
		", pg_catalog.has_table_privilege('pg_catalog.pg_foreign_table', 'SELECT')"
	for _, t := range timeouts {
		ms := cmp.Or(t.ownMs, "1000 * extract(epoch FROM pg_catalog.current_setting('"+t.name+"', true)::interval)")
		query += ", coalesce((" + ms + ")::bigint, -1)"
	}
	return query + ", pg_catalog.current_setting('role'))"
}()

func parseProfile(text string) (*profile, error) {
	const first, last = 5, 5 + len(timeouts) // the timeouts are between these
	fields := strings.SplitN(text, " ", last+1)
	if len(fields) != last+1 {
		return nil, fmt.Errorf("the server describes itself as %.80q", text)
	}
	p := &profile{
		database: databaseID(fields[0]), started: fields[1], pid: fields[2], waits: fields[3] == "t",
		seesForeignTables: fields[4] == "t", role: fields[last],
	}
	for i, field := range fields[first:last] {
		var err error
		p.ownMs[i], err = strconv.ParseInt(field, 10, 64)
		if err != nil {
			return nil, fmt.Errorf("reading %s: %w", timeouts[i].name, err)
		}
	}
	return p, nil
}

// beginSQL takes no snapshot, so the application can still choose the isolation
// level.
func (p *profile) beginSQL(markerValue string, timeout time.Duration) string {
	sql := fmt.Appendf(make([]byte, 0, 256), "BEGIN; SET LOCAL "+marker+" = '%s'", markerValue)
	for name, ms := range p.limits(timeout) {
		sql = fmt.Appendf(sql, "; SET LOCAL %s = %d", name, ms)
	}
	return string(sql)
}

// limits yields the timeouts that a branch must set, in milliseconds. It leaves out those
// that are stricter already.
func (p *profile) limits(timeout time.Duration) iter.Seq2[string, int64] {
	return func(yield func(string, int64) bool) {
		for i, t := range timeouts {
			// Rounded up, because 0 turns a timeout off.
			ms := min(max(timeout.Milliseconds(), 0)+1+t.grace.Milliseconds(), math.MaxInt32)
			if own := p.ownMs[i]; (own == 0 || own > ms) && !yield(t.name, ms) {
				return
			}
		}
	}
}
