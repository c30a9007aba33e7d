package postgres

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"fmt"
	"net/url"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/paxoscommit/paxoscommit/internal/lab/dbserver"
	"github.com/paxoscommit/paxoscommit/internal/test/rmtest"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	long   = 10 * time.Minute
	addSQL = "INSERT INTO counters VALUES ($1, $2) ON CONFLICT (key) DO UPDATE SET value = counters.value + $2"
)

var (
	shared *dbserver.Postgres // tests run one at a time, since some crash it
	names  atomic.Int64
)

func TestMain(m *testing.M) {
	code := m.Run()
	if shared != nil {
		if err := shared.Close(); err != nil {
			fmt.Fprintln(os.Stderr, err)
			code = 1
		}
	}
	os.Exit(code)
}

// server loses ordinary commits in a crash, so a finish that survives one was
// flushed in its own right.
func server(t *testing.T) *dbserver.Postgres {
	t.Helper()
	testenv.RequirePostgres(t)
	if shared == nil {
		var err error
		shared, err = dbserver.StartPostgres(t.Context(), dbserver.PostgresOptions{Settings: map[string]string{
			"synchronous_commit": "off", "wal_writer_delay": "10s",
		}})
		must(t, err)
		query(t, shared.URL(), `SET synchronous_commit = on;
			CREATE TABLE counters (key text PRIMARY KEY, value bigint);
			CREATE TABLE deferred (key text UNIQUE DEFERRABLE INITIALLY DEFERRED)`)
	}
	return shared
}

func newName() string { return fmt.Sprint("n", names.Add(1)) }

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, parts ...string) {
	t.Helper()
	if err == nil {
		t.Fatalf("no error, want one with %q", parts)
	}
	for _, part := range parts {
		if !strings.Contains(err.Error(), part) {
			t.Fatalf("error %q lacks %q", err, part)
		}
	}
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("it never came about that %s", what)
		}
	}
}

// query runs statements on a connection of their own, and returns the first
// value of the last one.
func query(t testing.TB, url, sql string) string {
	t.Helper()
	ctx := context.WithoutCancel(t.Context())
	conn, err := pgconn.ConnectConfig(ctx, &oneConn(t, url).ConnConfig.Config)
	must(t, err)
	defer conn.Close(ctx)
	results, err := conn.Exec(ctx, sql).ReadAll()
	must(t, err)
	if rows := results[len(results)-1].Rows; len(rows) > 0 {
		return string(rows[0][0])
	}
	return ""
}

func editURL(t *testing.T, base string, edit func(*url.URL)) string {
	u, err := url.Parse(base)
	must(t, err)
	edit(u)
	return u.String()
}

func open(t *testing.T, url string) *resource {
	t.Helper()
	r, err := Open(url)
	must(t, err)
	t.Cleanup(func() { must(t, r.Close()) })
	return r.(*resource)
}

func listed(t *testing.T, r rm.Resource, xid wire.XID) bool {
	t.Helper()
	l, err := r.List(t.Context())
	must(t, err)
	return slices.Contains(l.Branches, xid)
}

// oneBranch is a transaction whose only branch has begun.
type oneBranch struct{ rm.Work }

func (tx oneBranch) Enlist(context.Context, rm.Source) (rm.Work, error) { return tx.Work, nil }

type scanner interface{ Scan(...any) error }

// An app uses a source as an application does, whichever kind it is.
type app struct {
	rm.Source
	exec     func(ctx context.Context, w rm.Work, sql string, args ...any) error
	queryRow func(ctx context.Context, w rm.Work, sql string, args ...any) scanner
	outside  func(ctx context.Context, sql string, args ...any) scanner // in no transaction
}

type appMaker func(*testing.T, *pgxpool.Config) app

func poolApp(t *testing.T, config *pgxpool.Config) app {
	pool, err := pgxpool.NewWithConfig(context.Background(), config)
	must(t, err)
	t.Cleanup(pool.Close)
	src := FromPool("orders", pool)
	return app{
		Source: src,
		exec: func(ctx context.Context, w rm.Work, sql string, args ...any) error {
			_, err := src.Exec(ctx, oneBranch{w}, sql, args...)
			return err
		},
		queryRow: func(ctx context.Context, w rm.Work, sql string, args ...any) scanner {
			c, err := src.Conn(ctx, oneBranch{w})
			must(t, err)
			return c.QueryRow(ctx, sql, args...)
		},
		outside: func(ctx context.Context, sql string, args ...any) scanner { return pool.QueryRow(ctx, sql, args...) },
	}
}

func dbApp(t *testing.T, config *pgxpool.Config) app {
	return connectorApp(t, config, stdlib.GetConnector(*config.ConnConfig))
}

func otherDriverApp(t *testing.T, config *pgxpool.Config) app {
	return connectorApp(t, config, otherDriver{stdlib.GetConnector(*config.ConnConfig)})
}

func connectorApp(t *testing.T, config *pgxpool.Config, connector driver.Connector) app {
	db := sql.OpenDB(connector)
	db.SetMaxOpenConns(int(config.MaxConns))
	db.SetMaxIdleConns(int(config.MaxConns))
	t.Cleanup(func() {
		if n := db.Stats().InUse; n != 0 {
			t.Errorf("%d connections were never returned", n)
		}
		must(t, db.Close())
	})
	src := FromDB("orders", db)
	return app{
		Source: src,
		exec: func(ctx context.Context, w rm.Work, sql string, args ...any) error {
			_, err := src.Exec(ctx, oneBranch{w}, sql, args...)
			return err
		},
		queryRow: func(ctx context.Context, w rm.Work, sql string, args ...any) scanner {
			c, err := src.Conn(ctx, oneBranch{w})
			must(t, err)
			return c.QueryRowContext(ctx, sql, args...)
		},
		outside: func(ctx context.Context, sql string, args ...any) scanner {
			return db.QueryRowContext(ctx, sql, args...)
		},
	}
}

// otherDriver hides that it is pgx, and does not check connections between uses.
type otherDriver struct{ driver.Connector }

func (d otherDriver) Connect(ctx context.Context) (driver.Conn, error) {
	type plain interface {
		driver.Conn
		driver.ExecerContext
		driver.QueryerContext
	}
	conn, err := d.Connector.Connect(ctx)
	if err != nil {
		return nil, err
	}
	return struct{ plain }{conn.(plain)}, nil
}

func forEachKind(t *testing.T, test func(*testing.T, appMaker)) {
	t.Run("Pool", func(t *testing.T) { test(t, poolApp) })
	t.Run("DB", func(t *testing.T) { test(t, dbApp) })
	t.Run("OtherDriver", func(t *testing.T) { test(t, otherDriverApp) })
}

// oneConn configures a pool in which each user gets what the last one left.
func oneConn(t testing.TB, url string) *pgxpool.Config {
	config, err := pgxpool.ParseConfig(url)
	must(t, err)
	config.MaxConns = 1
	return config
}

// A trial is a branch that has added 1 to a key of its own.
type trial struct {
	rm.Work
	xid wire.XID
	key string
}

func (a app) begin(t *testing.T, timeout time.Duration) trial {
	t.Helper()
	xid := rmtest.NewXID()
	w, err := a.Begin(t.Context(), xid, timeout)
	must(t, err)
	t.Cleanup(w.Release)
	return trial{Work: w, xid: xid, key: newName()}
}

func (a app) write(t *testing.T) trial {
	t.Helper()
	b := a.begin(t, long)
	must(t, a.exec(t.Context(), b.Work, addSQL, b.key, 1))
	return b
}

func (b trial) commit(t *testing.T) {
	t.Helper()
	must(t, b.Prepare(t.Context()))
	must(t, b.Finish(t.Context(), wire.Committed))
}

func (a app) value(ctx context.Context, key string) (value int64, err error) {
	err = a.outside(ctx, "SELECT coalesce((SELECT value FROM counters WHERE key = $1), 0)", key).Scan(&value)
	return value, err
}

// wantEnded checks the value that the branch left, and that its connection came
// back outside a transaction and with its settings as they were.
func (a app) wantEnded(t *testing.T, b trial, want int64) {
	t.Helper()
	var state string
	must(t, a.outside(t.Context(), `SELECT concat_ws(' ',
		(SELECT count(*) FROM pg_prepared_xacts WHERE gid = $1),
		(SELECT count(*) FROM pg_settings WHERE source = 'session' AND name LIKE '%timeout'),
		nullif(current_setting('`+marker+`', true), ''))`, b.xid.String()).Scan(&state))
	got, err := a.value(t.Context(), b.key)
	must(t, err)
	if got != want || state != "0 0" {
		t.Fatalf("value %d, want %d; prepared, changed settings and marker: %q, want none", got, want, state)
	}
}

func TestConformance(t *testing.T) {
	s := server(t)
	here, err := url.Parse(s.URL())
	must(t, err)
	there, err := url.Parse(testenv.StartPostgres(t).URL())
	must(t, err)
	password, _ := here.User.Password()
	query(t, there.String(), "ALTER ROLE CURRENT_USER PASSWORD '"+password+"'")
	forEachKind(t, func(t *testing.T, newApp appMaker) {
		connect := func(t *testing.T, name, addr string) rmtest.Subject {
			url := editURL(t, s.URL(), func(u *url.URL) { u.Host = addr })
			config := oneConn(t, url)
			config.MaxConns = 4
			a := newApp(t, config)
			switch src := a.Source.(type) {
			case *Pool:
				src.name = name
			case *DB:
				src.name = name
			}
			return rmtest.Subject{
				Source:   a.Source,
				Resource: open(t, url),
				Add: func(ctx context.Context, w rm.Work, key string, delta int64) error {
					return a.exec(ctx, w, addSQL, key, delta)
				},
				Read:  a.value,
				Spoil: func(ctx context.Context, w rm.Work) { _ = a.exec(ctx, w, "SELECT 1/0") },
			}
		}
		subject := connect(t, "orders", here.Host)
		subject.Addr, subject.Connect = here.Host, connect
		subject.Restart = func(t *testing.T) { must(t, s.Restart(t.Context())) }
		subject.Other = func(*testing.T) string { return there.Host }
		rmtest.Run(t, subject)
	})
}
