package mysql

import (
	"context"
	"database/sql"
	"fmt"
	"net/url"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/lab/dbserver"
	"github.com/paxoscommit/paxoscommit/internal/test/rmtest"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	long   = 10 * time.Minute
	addSQL = "INSERT INTO counters VALUES (?, ?) ON DUPLICATE KEY UPDATE value = value + VALUES(value)"
)

var (
	shared *dbserver.MariaDB // tests run one at a time, since some crash it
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

// A site is a new database, with a user who has no privilege outside it.
type site struct {
	t        *testing.T
	server   *dbserver.MariaDB
	name     string // of the database and of its user
	url      string
	admin    *sql.DB
	pool     *sql.DB
	source   *DB
	resource *resource
}

// newSite shares a server that keeps a binary log, as most in production do.
func newSite(t *testing.T) *site {
	t.Helper()
	testenv.RequireMariaDB(t)
	if shared == nil {
		var err error
		shared, err = dbserver.StartMariaDB(t.Context(), "--log-bin=binlog")
		must(t, err)
	}
	return siteOn(t, shared, newName())
}

func siteOn(t *testing.T, server *dbserver.MariaDB, name string) *site {
	t.Helper()
	s := &site{t: t, server: server, name: name}
	s.admin = testenv.OpenMariaDB(t, server.URL())
	s.sql("CREATE DATABASE "+name, "CREATE TABLE "+name+".counters (name VARBINARY(64) PRIMARY KEY, value BIGINT)")
	s.url = s.userURL(name, "ALL")
	s.pool = testenv.OpenMariaDB(t, s.url)
	s.source, s.resource = FromDB("a", s.pool), open(t, s.url)
	return s
}

func (s *site) userURL(user, privileges string) string {
	s.sql("CREATE USER "+user+" IDENTIFIED BY 'p@ss/word'", "GRANT "+privileges+" ON "+s.name+".* TO "+user)
	return (&url.URL{Scheme: "mysql", User: url.UserPassword(user, "p@ss/word"), Host: s.server.Addr(), Path: s.name}).String()
}

// sql runs statements as the administrator.
func (s *site) sql(statements ...string) {
	s.t.Helper()
	for _, statement := range statements {
		_, err := s.admin.Exec(statement)
		must(s.t, err)
	}
}

func (s *site) value(key string) (value int64) {
	s.t.Helper()
	must(s.t, s.admin.QueryRow("SELECT IFNULL(SUM(value), 0) FROM "+s.name+".counters WHERE name = ?", key).Scan(&value))
	return value
}

// wantFinished shows that the key has the value and no lock, and that nothing is prepared.
func (s *site) wantFinished(key string, want int64) {
	s.t.Helper()
	s.sql("SET STATEMENT innodb_lock_wait_timeout = 20 FOR INSERT INTO " + s.name + ".counters VALUES ('" + key + "', 0) ON DUPLICATE KEY UPDATE value = value")
	if got, l := s.value(key), s.list(); got != want || len(l.Branches) > 0 {
		s.t.Fatalf("%s is %d with %v prepared, want %d and nothing prepared", key, got, l.Branches, want)
	}
}

func (s *site) list() rm.Listing {
	s.t.Helper()
	l, err := s.resource.List(s.t.Context())
	must(s.t, err)
	return l
}

func (s *site) listed(xid wire.XID) bool { return slices.Contains(s.list().Branches, xid) }

// working returns an unprepared branch that has added 1 to the key.
func (s *site) working(key string) (*branch, *DBConn) {
	s.t.Helper()
	w, err := s.source.Begin(s.t.Context(), rmtest.NewXID(), long)
	must(s.t, err)
	s.t.Cleanup(w.Release)
	c, err := s.source.Conn(s.t.Context(), oneBranch{w})
	must(s.t, err)
	_, err = c.ExecContext(s.t.Context(), addSQL, key, 1)
	must(s.t, err)
	return w.(*branch), c
}

// oneBranch is a transaction whose only branch has begun.
type oneBranch struct{ rm.Work }

func (b oneBranch) Enlist(context.Context, rm.Source) (rm.Work, error) { return b.Work, nil }

func open(t *testing.T, url string) *resource {
	t.Helper()
	r, err := Open(url)
	must(t, err)
	t.Cleanup(func() { r.Close() })
	r.(*resource).ackTimeout = long // a busy machine must not pass for a stalled replica
	return r.(*resource)
}

func newName() string { return fmt.Sprint("n", names.Add(1)) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if err == nil || !strings.Contains(err.Error(), part) {
			t.Fatalf("the error is %v, want one with %q", err, part)
		}
	}
}
