package postgres

import (
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/lab/dbserver"
	"github.com/paxoscommit/paxoscommit/internal/test/rmtest"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

func newDatabase(t *testing.T) string {
	base, name := server(t).URL(), newName()
	query(t, base, "CREATE DATABASE "+name)
	return editURL(t, base, func(u *url.URL) { u.Path = name })
}

func prepareByHand(t *testing.T, url, gid string) {
	query(t, url, "BEGIN; PREPARE TRANSACTION '"+gid+"'")
	t.Cleanup(func() { query(t, url, "ROLLBACK PREPARED '"+gid+"'") })
}

func TestListShowsOnlyBranchesOfThisDatabase(t *testing.T) {
	here, elsewhere, ctx := newDatabase(t), server(t).URL(), t.Context()
	ours, theirs := rmtest.NewXID(), rmtest.NewXID()
	prepareByHand(t, here, "payroll-17")
	prepareByHand(t, here, ours.String())
	prepareByHand(t, here, "pc-0"+strings.TrimPrefix(ours.String(), "pc-"))
	prepareByHand(t, elsewhere, theirs.String())

	node := open(t, here)
	l, err := node.List(ctx)
	must(t, err)
	if !l.Complete || !slices.Equal(l.Branches, []wire.XID{ours}) {
		t.Errorf("listed %+v, want only %v", l, ours)
	}
	other, err := open(t, elsewhere).List(ctx)
	must(t, err)
	if other.Store == l.Store {
		t.Errorf("two databases both have the identity %v", l.Store)
	}
	if err := node.Finish(ctx, theirs, wire.Aborted); err == nil || errors.Is(err, rm.ErrNotPrepared) {
		t.Errorf("finishing another database's branch: %v", err)
	}
	for limit, complete := range map[int]bool{1: false, 2: true} {
		if l, err := node.list(ctx, limit); err != nil || l.Complete != complete {
			t.Errorf("with a limit of %d: %+v, %v", limit, l, err)
		}
	}
}

func TestDatabaseIDNeverChanges(t *testing.T) {
	if got, want := databaseID("7000000000000000000/5").String(), "f3497e63cf8f295f"; got != want {
		t.Fatalf("got %s, want %s", got, want)
	}
}

func TestOrdinaryRoles(t *testing.T) {
	admin, ctx := newDatabase(t), t.Context()
	newRole := func() (name, roleURL string) {
		name = newName()
		query(t, admin, "CREATE ROLE "+name+" LOGIN PASSWORD 'word'")
		return name, editURL(t, admin, func(u *url.URL) { u.User = url.UserPassword(name, "word") })
	}
	owner, ownerURL := newRole()
	_, otherUserURL := newRole()
	node, otherUser := open(t, ownerURL), open(t, otherUserURL)

	b := poolApp(t, oneConn(t, ownerURL)).begin(t, long)
	must(t, b.Prepare(ctx))
	b.Release()
	must(t, node.Check(ctx))
	must(t, open(t, admin).Check(ctx))
	if l, err := node.List(ctx); err != nil || l.Store != b.Store() || !slices.Contains(l.Branches, b.xid) {
		t.Fatalf("listed %+v, %v; want %v in database %v", l, err, b.xid, b.Store())
	}
	wantError(t, otherUser.Check(ctx), owner, roleAdvice)
	wantError(t, otherUser.Finish(ctx, b.xid, wire.Committed), roleAdvice)
	must(t, node.Finish(ctx, b.xid, wire.Committed))

	query(t, admin, "REVOKE EXECUTE ON FUNCTION pg_control_system() FROM PUBLIC")
	wantError(t, node.Check(ctx), "GRANT", "pg_control_system")
	_, err := dbApp(t, oneConn(t, ownerURL)).Begin(ctx, rmtest.NewXID(), long)
	wantError(t, err, "GRANT", "pg_control_system")
}

func TestWrongServers(t *testing.T) {
	s := testenv.StartPostgresWith(t, dbserver.PostgresOptions{Settings: map[string]string{"max_prepared_transactions": "0", "fsync": "off"}})
	node, ctx := open(t, s.URL()), t.Context()
	wantError(t, node.Check(ctx), "max_prepared_transactions is 0", "restart", "fsync is off")

	b := poolApp(t, oneConn(t, s.URL())).begin(t, long)
	wantError(t, b.Prepare(ctx), "max_prepared_transactions")
	must(t, b.Finish(ctx, wire.Aborted))
	if poolApp(t, oneConn(t, server(t).URL())).begin(t, long).Store() == b.Store() {
		t.Errorf("two servers both have the identity %v", b.Store())
	}

	query(t, s.URL(), `DO $$ BEGIN
		EXECUTE format('COPY (SELECT) TO %L', current_setting('data_directory') || '/standby.signal');
	END $$`)
	must(t, s.Restart(ctx))
	_, err := node.List(ctx)
	wantError(t, err, "standby")
	if node.finder.current != nil {
		t.Error("the node stays connected to a standby, wherever the name leads next")
	}
	_, err = node.Fate(ctx, 3)
	wantError(t, err, "standby")
	onStandby := poolApp(t, oneConn(t, s.URL())).begin(t, long)
	wantError(t, onStandby.Prepare(ctx), "recovery")
	wantError(t, node.Check(ctx), "standby")
	if err := node.Finish(ctx, b.xid, wire.Committed); err == nil || errors.Is(err, rm.ErrNotPrepared) {
		t.Errorf("Finish on a standby = %v", err)
	}
}

func TestOldServerIsNamed(t *testing.T) {
	s := settings{versionNum: "130000", maxPrepared: "10", fsync: "on", inRecovery: "f"}
	must(t, s.check())
	s.versionNum = "120022"
	wantError(t, s.check(), "PostgreSQL 12 is too old", "13")

	// A node checks the settings only once it has a listing, which such a server cannot give.
	old := newDatabase(t)
	query(t, old, "ALTER FUNCTION pg_current_snapshot RENAME TO not_yet_invented")
	_, err := open(t, old).List(t.Context())
	wantError(t, err, "too old", "13")
}

func TestBadURLs(t *testing.T) {
	for url, cause := range map[string]string{
		"":                                                           "begins with postgres://",
		"u:s3cr3t@db/orders":                                         "begins with postgres://",
		"postgres://u:s3@cr3t@db/orders":                             "%40",
		"postgres://u:12/s3cr3t@db/orders":                           "%2F",
		"postgres://u:12?s3cr3t=x@db/orders":                         "%3F",
		"postgres://u:s3cr3t":                                        "not valid",
		"postgres://u:s3cr3t%zz@db/orders":                           "not valid",
		"postgres://u:s3cr3t@db:port/orders":                         "not valid",
		"postgres://u:s3cr3t@db/orders?sslmode=maybe":                "TLS",
		"postgres://u@db/orders?password=s3&cr3t":                    "not valid",
		"postgres://u@db/orders?password=s3cr3t&pool_max_conns=many": "pool_max_conns",
		"postgres://u:s3cr3t@db/orders?sslmode=verify-full&sslrootcert=/absent/ca.pem": "/absent/ca.pem",
	} {
		_, err := Open(url)
		wantError(t, err, cause)
		if text := err.Error(); strings.Contains(text, "s3") || strings.Contains(text, "cr3t") {
			t.Errorf("the error for %q holds the password: %s", url, text)
		}
	}
}

func TestWrongPasswordIsNotQuoted(t *testing.T) {
	node := open(t, editURL(t, server(t).URL(), func(u *url.URL) { u.User = url.UserPassword("postgres", "s3@/cr3t") }))
	_, listErr := node.List(t.Context())
	for _, err := range []error{listErr, node.Check(t.Context()), node.Finish(t.Context(), rmtest.NewXID(), wire.Aborted)} {
		wantError(t, err, "28P01")
		if text := fmt.Sprintf("%+v", err); strings.Contains(text, "cr3t") {
			t.Errorf("the error holds the password: %s", text)
		}
	}
}
