package postgres

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/paxoscommit/paxoscommit/internal/lab/dbserver"
	"github.com/paxoscommit/paxoscommit/internal/lab/faultnet"
	"github.com/paxoscommit/paxoscommit/internal/resource/sqlconn"
	"github.com/paxoscommit/paxoscommit/internal/test/rmtest"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
	"github.com/paxoscommit/paxoscommit/wire"
)

// countTrips returns a URL through a proxy, and the count of the times that a client has
// spoken after the server. pgx's pings do not count.
func countTrips(t *testing.T, direct string) (string, *atomic.Int32) {
	trips := new(atomic.Int32)
	return editURL(t, direct, func(u *url.URL) {
		proxy, err := faultnet.ListenWith(u.Host, func(context.Context) (toServer, toClient faultnet.Filter) {
			var asked atomic.Bool
			return func(data []byte) ([]byte, bool) {
					if !asked.Swap(true) && !strings.Contains(string(data), "-- ping") {
						trips.Add(1)
					}
					return data, true
				}, func(data []byte) ([]byte, bool) {
					asked.Store(false)
					return data, true
				}
		})
		must(t, err)
		t.Cleanup(proxy.Close)
		u.Host = proxy.Addr()
	}), trips
}

func addTo(key string) sqlconn.Statement {
	return sqlconn.Statement{Number: 1, SQL: addSQL, Args: []any{key, 1}, Counted: true, Rows: 1}
}

// runBatch returns the branch, which is prepared unless there is an error.
func (a app) runBatch(t *testing.T, statements func(key string) []sqlconn.Statement) (trial, error) {
	b := a.begin(t, long)
	prepared, err := b.Work.(*branch).RunBatch(t.Context(), statements(b.key), true)
	if err == nil && !prepared {
		err = b.Prepare(t.Context())
	}
	return b, err
}

func (a app) commitBatch(t *testing.T) trial {
	t.Helper()
	b, err := a.runBatch(t, func(key string) []sqlconn.Statement { return []sqlconn.Statement{addTo(key), addTo(key)} })
	must(t, errors.Join(err, b.Finish(t.Context(), wire.Committed)))
	return b
}

func TestRoundTrips(t *testing.T) {
	s := newSite(t, nil)
	_, pooled := s.pooler(t, 1)
	query := func(a app) func() {
		return func() {
			b := a.begin(t, long)
			must(t, a.queryRow(t.Context(), b.Work, addSQL+" RETURNING value", b.key, 1).Scan(new(int)))
			b.commit(t)
		}
	}
	exec := func(a app) func() { return func() { a.write(t).commit(t) } }
	literal := func(a app) func() {
		return func() {
			b := a.begin(t, long)
			must(t, a.exec(t.Context(), b.Work, "INSERT INTO counters VALUES ('"+b.key+"', 1)"))
			b.commit(t)
		}
	}
	batch := func(a app) func() { return func() { a.commitBatch(t) } }
	for name, c := range map[string]struct {
		url    string
		newApp appMaker
		work   func(app) func()
		want   int32
	}{
		"Exec":                   {s.url, poolApp, exec, 3},
		"Exec of a new text":     {s.url, poolApp, literal, 3},
		"Query":                  {s.url, poolApp, query, 3},
		"Exec with database/sql": {s.url, dbApp, exec, 3},
		"a batch":                {s.url, poolApp, batch, 2},
		"a batch, database/sql":  {s.url, dbApp, batch, 2},
		"a batch, pooled":        {pooled, poolApp, batch, 3},
	} {
		url, trips := countTrips(t, c.url)
		work := c.work(c.newApp(t, oneConn(t, url)))
		for range 3 { // the connection comes to know the statements
			work()
		}
		trips.Store(0)
		if work(); trips.Load() != c.want {
			t.Errorf("%s: %d round trips, want %d", name, trips.Load(), c.want)
		}
	}
}

// Whichever way the transaction opens, it must be the same one.
func TestAnOpeningWithAStatementSetsAllThatBeginDoes(t *testing.T) {
	a := poolApp(t, oneConn(t, server(t).URL()+"&application_name=shop&lock_timeout=1234"))
	const settings = `SELECT concat_ws(',', current_setting('application_name'), current_setting('lock_timeout'),
		current_setting('statement_timeout') <> '0', current_setting('idle_in_transaction_session_timeout') <> '0', $1::text)`
	for range 3 {
		b := a.begin(t, long)
		var got string
		must(t, a.queryRow(t.Context(), b.Work, settings, "end").Scan(&got))
		if want := b.xid.String() + " shop,1234ms,t,t,end"; got != want {
			t.Fatalf("got %q, want %q", got, want)
		}
		b.commit(t)
		a.wantEnded(t, b, 0)
	}
	// A statement that takes no snapshot must still be able to come first.
	b := a.begin(t, long)
	must(t, a.exec(t.Context(), b.Work, "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ"))
}

func TestAFirstStatementThatFailsIsANoVote(t *testing.T) {
	forEachKind(t, func(t *testing.T, newApp appMaker) {
		a := newApp(t, oneConn(t, server(t).URL()))
		for _, wrong := range []any{nil, "no number", make(chan int)} {
			a.write(t).commit(t)
			b := a.begin(t, long)
			key := any(b.key)
			if wrong == nil {
				key = nil
			}
			wantError(t, a.exec(t.Context(), b.Work, addSQL, key, wrong))
			_ = a.exec(t.Context(), b.Work, addSQL, b.key, 1)
			wantError(t, b.Prepare(t.Context()))
			must(t, b.Finish(t.Context(), wire.Aborted))
			a.wantEnded(t, b, 0)
		}
	})
}

func TestWhatChangesBetweenBranchesCostsNoTransaction(t *testing.T) {
	s := newSite(t, nil)
	must(t, s.Exec(t.Context(), "CREATE ROLE tenant ROLE app"))
	query(t, s.url, "GRANT ALL ON counters TO tenant")
	admin := editURL(t, s.URL(), func(u *url.URL) { u.Path = "/app" })
	onConn := func(sql string) func(app) {
		return func(a app) { _ = a.outside(t.Context(), sql).Scan() }
	}
	for _, c := range []struct {
		name   string
		change func(app)
	}{
		{"the connection has been closed", func(app) {
			query(t, admin, "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = 'app'")
			must(t, s.Await(t.Context(), "SELECT count(*) = 0 FROM pg_stat_activity WHERE usename = 'app'"))
		}},
		{"its role has changed", onConn("SET ROLE tenant")},
		{"its statements have been dropped", func(a app) {
			conn, err := a.Source.(*Pool).pool.Acquire(t.Context())
			must(t, err)
			defer conn.Release()
			must(t, conn.Conn().DeallocateAll(t.Context()))
		}},
		{"set_config has been revoked", func(app) { query(t, admin, "REVOKE EXECUTE ON FUNCTION set_config FROM PUBLIC") }},
	} {
		for kind, commit := range []func(a app) trial{
			func(a app) trial { b := a.write(t); b.commit(t); return b },
			func(a app) trial { return a.commitBatch(t) },
			func(a app) trial {
				b := a.begin(t, long)
				must(t, a.queryRow(t.Context(), b.Work, addSQL+" RETURNING value", b.key, 3).Scan(new(int)))
				b.commit(t)
				return b
			},
		} {
			t.Log(c.name, kind)
			query(t, admin, "GRANT EXECUTE ON FUNCTION set_config TO PUBLIC")
			a := poolApp(t, oneConn(t, s.url))
			commit(a)
			commit(a)
			var role, after string
			c.change(a)
			if c.name == "its role has changed" {
				role = "tenant"
			}
			a.wantEnded(t, commit(a), int64(1+kind))
			must(t, a.outside(t.Context(), "SELECT replace(current_setting('role'), 'none', '')").Scan(&after))
			if after != role {
				t.Fatalf("%s: the connection has the role %q, want %q", c.name, after, role)
			}
		}
	}
}

// pgx takes the name of a prepared statement in place of its SQL, and a name can look like SQL.
func TestAFirstStatementMayBeANameThatPgxKnows(t *testing.T) {
	config := oneConn(t, server(t).URL())
	names := []string{"update.counter", "insert-counter", "select-counter", "insert a counter"}
	config.AfterConnect = func(ctx context.Context, c *pgx.Conn) error {
		for _, name := range names {
			if _, err := c.Prepare(ctx, name, addSQL); err != nil {
				return err
			}
		}
		return nil
	}
	a := poolApp(t, config)
	for _, name := range names {
		b := a.begin(t, long)
		must(t, a.exec(t.Context(), b.Work, name, b.key, 1))
		b.commit(t)
		a.wantEnded(t, b, 1)

		b, err := a.runBatch(t, func(key string) []sqlconn.Statement { return []sqlconn.Statement{{SQL: name, Args: []any{key, 1}}} })
		must(t, errors.Join(err, b.Finish(t.Context(), wire.Committed)))
		a.wantEnded(t, b, 1)
	}
}

func TestBatches(t *testing.T) {
	forEachKind(t, func(t *testing.T, newApp appMaker) {
		a := newApp(t, oneConn(t, server(t).URL()))
		for _, c := range []struct {
			second sqlconn.Statement
			fails  string
		}{
			{sqlconn.Statement{SQL: "SELECT 1 UNION SELECT 2", Counted: true, Rows: 2}, ""},
			{sqlconn.Statement{SQL: "SET LOCAL work_mem = '8MB'; SELECT 1"}, ""},
			{sqlconn.Statement{SQL: "SELECT @n::int", Args: []any{pgx.NamedArgs{"n": 1}}}, ""},
			{sqlconn.Statement{SQL: "SELECT repeat($1, 100) FROM generate_series(1, 10)", Args: []any{strings.Repeat("x", 20_000)}}, ""},
			{sqlconn.Statement{SQL: "DELETE FROM counters WHERE false", Counted: true, Rows: 1}, "statement 2: it affected the wrong number of rows: 0, and not 1"},
			// The other counts are of texts that could be names. These go in one flight with the PREPARE.
			{sqlconn.Statement{SQL: "SELECT generate_series(1, 2)", Counted: true, Rows: 2}, ""},
			{sqlconn.Statement{SQL: "DELETE FROM counters WHERE 1 = 0", Counted: true, Rows: 1}, "statement 2: it affected the wrong number of rows: 0, and not 1"},
			{sqlconn.Statement{SQL: "SELECT 1 / $1::int", Args: []any{0}}, "division by zero"},
			{sqlconn.Statement{SQL: "SELECT $1::int"}, "statement 2"},
			{sqlconn.Statement{SQL: "COMMIT"}, "remove COMMIT"},
			{sqlconn.Statement{SQL: "INSERT INTO deferred VALUES ('twice'), ('twice')"}, "duplicate key"},
		} {
			if strings.Contains(c.second.SQL, "@n") && strings.HasSuffix(t.Name(), "OtherDriver") {
				continue // only pgx has named arguments
			}
			c.second.Number = 2
			for range 2 { // the second time the connection knows the statements
				b, err := a.runBatch(t, func(key string) []sqlconn.Statement { return []sqlconn.Statement{addTo(key), c.second} })
				outcome, want := wire.Committed, int64(1)
				if c.fails == "" {
					must(t, err)
				} else {
					wantError(t, err, c.fails)
					outcome, want = wire.Aborted, 0
				}
				must(t, b.Finish(t.Context(), outcome))
				a.wantEnded(t, b, want)
			}
		}
	})
}

// Both sides would wait for room if the whole request had to be written before any answer is read.
func TestABatchLargerThanTheSocketsBuffers(t *testing.T) {
	a := poolApp(t, oneConn(t, server(t).URL()))
	b, err := a.runBatch(t, func(key string) (batch []sqlconn.Statement) {
		for range 300 {
			batch = append(batch, sqlconn.Statement{SQL: "SELECT $1::text", Args: []any{strings.Repeat("x", 100_000)}})
		}
		return append(batch, addTo(key))
	})
	must(t, errors.Join(err, b.Finish(t.Context(), wire.Committed)))
	a.wantEnded(t, b, 1)
}

type countingTracer struct{ adds atomic.Int32 }

func (c *countingTracer) TraceQueryStart(ctx context.Context, _ *pgx.Conn, data pgx.TraceQueryStartData) context.Context {
	if data.SQL == addSQL {
		c.adds.Add(1)
	}
	return ctx
}

func (*countingTracer) TraceQueryEnd(context.Context, *pgx.Conn, pgx.TraceQueryEndData) {}

func TestATracerSeesEveryStatement(t *testing.T) {
	config, tracer := oneConn(t, server(t).URL()), new(countingTracer)
	config.ConnConfig.Tracer = tracer
	a := poolApp(t, config)
	for range 3 {
		a.write(t).commit(t)
		a.commitBatch(t)
	}
	if got := tracer.adds.Load(); got != 9 {
		t.Fatalf("it saw %d of 9", got)
	}
}

func TestOnlyABranchWithNothingToLoseIsHeld(t *testing.T) {
	s := newSite(t, nil)
	query(t, s.url, "INSERT INTO counters VALUES ('k', 0)")
	check := func(t *testing.T, a app, sql string, term uint64, early, want bool) {
		t.Helper()
		b := a.begin(t, long)
		must(t, a.exec(t.Context(), b.Work, sql))
		held, err := b.Work.(*branch).HoldIfReadOnly(t.Context(), term, early)
		if must(t, err); held != want {
			t.Errorf("%s in term %d, early %v: held is %v", sql, term, early, held)
		}
		outcome := wire.Aborted
		if held {
			wantError(t, a.exec(t.Context(), b.Work, addSQL, b.key, 1), sqlconn.ErrEnded.Error())
			outcome = wire.Committed
		}
		must(t, b.Finish(t.Context(), outcome))
		a.wantEnded(t, b, 0)
	}
	forEachKind(t, func(t *testing.T, newApp appMaker) {
		a := newApp(t, oneConn(t, s.url))
		for sql, want := range map[string]bool{
			"SELECT * FROM counters":                                                true,
			"UPDATE counters SET value = 1 WHERE false":                             true,
			"LOCK TABLE counters IN SHARE MODE":                                     true,
			"SELECT * FROM counters FOR UPDATE":                                     false,
			"WITH w AS (UPDATE counters SET value = 1 RETURNING 1) SELECT * FROM w": false,
			"SET TRANSACTION ISOLATION LEVEL SERIALIZABLE; SELECT 1":                false,
			"SELECT pg_notify('a', 'b')":                                            false,
		} {
			check(t, a, sql, 1, false, want)
		}
		check(t, a, "SELECT 1", 1, true, false)
		check(t, a, "SELECT 1", 2, false, false)
	})
	query(t, editURL(t, s.URL(), func(u *url.URL) { u.Path = "/app" }),
		"CREATE FOREIGN DATA WRAPPER w; CREATE SERVER s FOREIGN DATA WRAPPER w; CREATE FOREIGN TABLE elsewhere (n int) SERVER s")
	check(t, poolApp(t, oneConn(t, s.url)), "SELECT 1", 1, false, false)
}

func TestADirectCommitReportsOnlyWhatIsTrue(t *testing.T) {
	s := newSite(t, nil)
	query(t, s.url, "CREATE TABLE deferred (key text UNIQUE DEFERRABLE INITIALLY DEFERRED)")
	a := poolApp(t, oneConn(t, s.url))
	commit := func(sql string, term uint64, want wire.Outcome, says ...string) {
		t.Helper()
		b := a.write(t)
		_ = a.exec(t.Context(), b.Work, sql)
		outcome, err := b.Work.(*branch).CommitDirectly(t.Context(), term)
		if outcome != want {
			t.Fatalf("%s: %v, %v", sql, outcome, err)
		}
		value := int64(1)
		if want == wire.Aborted {
			wantError(t, err, says...)
			must(t, b.Finish(t.Context(), wire.Aborted))
			value = 0
		}
		a.wantEnded(t, b, value)
	}
	commit("SELECT 1", 1, wire.Committed)
	commit("SELECT 1/0", 1, wire.Aborted, "division by zero")
	commit("INSERT INTO deferred VALUES ('twice'), ('twice')", 1, wire.Aborted, "duplicate key")
	commit("SELECT 1", 2, wire.Aborted, formerPrimary)
}

// postgres_fdw commits on its server before the local one makes its last checks.
func TestADirectCommitThroughAForeignTableIsNeverCalledAborted(t *testing.T) {
	s, ctx := newSite(t, nil), t.Context()
	admin, err := url.Parse(s.URL())
	must(t, err)
	password, _ := admin.User.Password()
	query(t, s.url, "CREATE TABLE remote (n int); CREATE TABLE skew (n int)")
	query(t, editURL(t, s.URL(), func(u *url.URL) { u.Path = "/app" }), fmt.Sprintf(`CREATE EXTENSION postgres_fdw;
		CREATE SERVER s FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '%s', port '%s', dbname 'app');
		CREATE USER MAPPING FOR app SERVER s OPTIONS (user '%s', password '%s', password_required 'false');
		CREATE FOREIGN TABLE elsewhere (n int) SERVER s OPTIONS (table_name 'remote');
		GRANT ALL ON elsewhere TO app`, admin.Hostname(), admin.Port(), admin.User.Username(), password))

	const skew = "SET TRANSACTION ISOLATION LEVEL SERIALIZABLE; INSERT INTO skew SELECT count(*) FROM skew"
	a := poolApp(t, oneConn(t, s.url))
	b := a.begin(t, long)
	must(t, a.exec(ctx, b.Work, skew+"; INSERT INTO elsewhere VALUES (1)"))
	query(t, s.url, "BEGIN; "+skew+"; COMMIT")
	outcome, err := b.Work.(*branch).CommitDirectly(ctx, 1)
	if outcome == wire.Aborted {
		must(t, b.Finish(ctx, wire.Aborted))
	}
	wantError(t, err, "could not serialize")
	if written := query(t, s.url, "SELECT count(*)::text FROM remote"); outcome != wire.Undecided || written != "1" {
		t.Fatalf("the outcome is %v, with %s rows written through the foreign table", outcome, written)
	}
}

func TestACancelledWaitForTheStandbyIsNoSuccess(t *testing.T) {
	s := newSite(t, nil)
	standby := testenv.StartStandby(t, s.Postgres, dbserver.Synchronous)
	a := poolApp(t, oneConn(t, s.url+"&synchronous_commit=off"))
	a.commitBatch(t)
	reader := a.begin(t, long)
	if held, err := reader.Work.(*branch).HoldIfReadOnly(t.Context(), 1, false); held || err != nil {
		t.Fatalf("with a synchronous standby, a branch is held: %v, %v", held, err)
	}
	must(t, reader.Finish(t.Context(), wire.Aborted))
	standby.Stall()

	b := a.write(t)
	call := inBackground(func() error {
		outcome, err := b.Work.(*branch).CommitDirectly(t.Context(), 1)
		return fmt.Errorf("%v: %w", outcome, err)
	})
	s.cancelWait(t, call)
	wantError(t, <-call, "undecided", errWaitCancelled.Error())

	// Only the primary has that write, so a second try that finds it there must wait too.
	again := a.begin(t, long)
	must(t, a.exec(t.Context(), again.Work, "INSERT INTO counters VALUES ($1, 1) ON CONFLICT DO NOTHING", b.key))
	call = inBackground(func() error {
		outcome, err := again.Work.(*branch).CommitDirectly(t.Context(), 1)
		return fmt.Errorf("%v: %w", outcome, err)
	})
	s.cancelWait(t, call)
	wantError(t, <-call, "undecided", errWaitCancelled.Error())

	w, err := a.Begin(t.Context(), rmtest.NewXID(), time.Hour)
	must(t, err)
	defer w.Release()
	call = inBackground(func() error {
		_, err := w.(*branch).RunBatch(t.Context(), []sqlconn.Statement{addTo("k")}, true)
		return err
	})
	s.cancelWait(t, call)
	wantError(t, <-call, errWaitCancelled.Error())
}

func TestOnlySomeErrorsShowThatACommitDidNotHappen(t *testing.T) {
	const before = 6
	for _, c := range []struct {
		tags int
		code string
		want bool
	}{{3, "57014", true}, {before, "40001", true}, {before, "23505", true}, {before, "57014", false}, {before, "58030", false}, {before + 1, "40001", false}} {
		answer := reply{rows: [][]string{{"t"}}, tags: make([]pgconn.CommandTag, c.tags), err: &pgconn.PgError{Code: c.code}}
		if got := rolledBack(answer, before); got != c.want {
			t.Errorf("%s after %d statements: %v", c.code, c.tags, got)
		}
	}
}

// The pool's connections are one that a branch has used, and one that none has.
func TestABranchWhoseServerHasGoneCanOnlyAbort(t *testing.T) {
	s := newSite(t, nil)
	config := oneConn(t, s.url)
	config.MaxConns, config.ShouldPing = 2, func(context.Context, pgxpool.ShouldPingParams) bool { return false }
	a := poolApp(t, config)
	unused, err := a.Source.(*Pool).pool.Acquire(t.Context())
	must(t, err)
	a.write(t).commit(t)
	b := a.begin(t, long)
	unused.Release()
	must(t, s.Crash())
	wantError(t, a.exec(t.Context(), b.Work, addSQL, b.key, 1))
	_, err = b.Work.(*branch).HoldIfReadOnly(t.Context(), 1, false)
	wantError(t, err)
	wantError(t, b.Prepare(t.Context()))
	must(t, b.Finish(t.Context(), wire.Aborted))
}

func TestAQueryThatCannotBeParsedIsAnError(t *testing.T) {
	a := poolApp(t, oneConn(t, server(t).URL()))
	wantError(t, a.queryRow(t.Context(), a.write(t).Work, "SELECT FROM FROM").Scan(), "syntax error")
}

// The server answers the opening, and then hangs up, as when a node ends a session that waits.
func TestASessionThatEndsInItsFirstStatementIsANoVote(t *testing.T) {
	const hangUp = "SELECT pg_terminate_backend(pg_backend_pid()), pg_sleep(60)"
	forEachKind(t, func(t *testing.T, newApp appMaker) {
		a := newApp(t, oneConn(t, server(t).URL()))
		a.write(t).commit(t)
		b := a.begin(t, long)
		wantError(t, a.exec(t.Context(), b.Work, hangUp))
		wantError(t, b.Prepare(t.Context()))
		must(t, b.Finish(t.Context(), wire.Aborted))

		a.commitBatch(t)
		b, err := a.runBatch(t, func(key string) []sqlconn.Statement { return []sqlconn.Statement{addTo(key), {Number: 2, SQL: hangUp}} })
		wantError(t, err)
		_ = b.Finish(t.Context(), wire.Aborted) // it cannot know that the PREPARE never ran
		a.wantEnded(t, b, 0)
	})
}
