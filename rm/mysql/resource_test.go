package mysql

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/test/rmtest"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

func TestConformance(t *testing.T) {
	s := newSite(t)
	connect := func(t *testing.T, name, addr string) rmtest.Subject {
		url := strings.Replace(s.url, s.server.Addr(), addr, 1)
		pool := testenv.OpenMariaDB(t, url)
		pool.SetMaxOpenConns(4)
		source := FromDB(name, pool)
		return rmtest.Subject{Source: source, Resource: open(t, url), Add: func(ctx context.Context, w rm.Work, key string, delta int64) error {
			_, err := source.Exec(ctx, oneBranch{w}, addSQL, key, delta)
			return err
		}}
	}
	subject := connect(t, "a", s.server.Addr())
	subject.Addr, subject.Connect = s.server.Addr(), connect
	subject.Other = func(t *testing.T) string { return siteOn(t, testenv.StartMariaDB(t), s.name).server.Addr() }
	subject.Restart = func(t *testing.T) { must(t, s.server.Restart(t.Context())) }
	subject.Read = func(ctx context.Context, key string) (value int64, err error) {
		err = s.pool.QueryRowContext(ctx, "SELECT IFNULL(SUM(value), 0) FROM counters WHERE name = ?", key).Scan(&value)
		return value, err
	}
	subject.Spoil = func(ctx context.Context, w rm.Work) {
		_, _ = subject.Source.(*DB).Exec(ctx, oneBranch{w}, "INSERT INTO counters VALUES (NULL, 1)")
	}
	rmtest.Run(t, subject)
}

func TestTwoDatabasesOfOneServerHaveTwoIdentities(t *testing.T) {
	a, b, ctx := newSite(t), newSite(t), t.Context()
	w, _ := a.working("k")
	must(t, w.Prepare(ctx))
	w.Release()
	// Only the way it is split tells this one from a branch of a's.
	outsider := a.caller()
	id := "'" + rmtest.NewXID().String() + w.scope() + "'"
	if len(id) > 64 {
		t.Fatalf("%s is too long", id)
	}
	must(t, outsider.run([]string{"XA START " + id, "XA END " + id, "XA PREPARE " + id}))

	if inA, inB := a.list(), b.list(); len(inA.Branches) != 1 || len(inB.Branches) != 0 || inA.Store == inB.Store {
		t.Errorf("one lists %+v, and the other %+v", inA, inB)
	}
	if err := b.resource.Finish(ctx, w.xid, wire.Aborted); !errors.Is(err, rm.ErrNotPrepared) {
		t.Errorf("the other database's Finish = %v", err)
	}
	must(t, a.resource.with(ctx, func(s session) error {
		l, err := s.list(ctx, 0)
		if l.Complete {
			t.Error("a listing that was cut short is complete")
		}
		return err
	}))
	must(t, outsider.run([]string{"XA ROLLBACK " + id}))
	must(t, a.resource.Finish(ctx, w.xid, wire.Committed))
	a.wantFinished("k", 1)
}

func TestNodesThatStartAtOnceAgreeOnTheDatabaseIdentity(t *testing.T) {
	s := newSite(t)
	var listings [8]rm.Listing
	var errs [8]error
	var wg sync.WaitGroup
	for i := range listings {
		node := open(t, s.url)
		wg.Go(func() { listings[i], errs[i] = node.List(t.Context()) })
	}
	wg.Wait()
	must(t, errors.Join(errs[:]...))
	for _, l := range listings {
		if want := s.list().Store; l.Store != want {
			t.Errorf("the database identity is both %v and %v", l.Store, want)
		}
	}
	// A replica has the same row, and another server_id.
	s.sql("SET GLOBAL server_id = 2")
	defer s.sql("SET GLOBAL server_id = 1")
	if replica, err := open(t, s.url).List(t.Context()); err != nil || replica.Store == listings[0].Store {
		t.Errorf("with another server_id: %+v, %v", replica, err)
	}
}

// The administrator is one whom read_only does not stop.
func TestAReplicaIsRefused(t *testing.T) {
	s, fresh, ctx := newSite(t), newSite(t), t.Context()
	w, _ := s.working("k")
	must(t, w.Prepare(ctx))
	s.sql("SET GLOBAL read_only = 1")
	defer s.sql("SET GLOBAL read_only = 0")
	for _, database := range []string{s.name, fresh.name} {
		url := strings.TrimSuffix(s.server.URL(), "app") + database
		node := open(t, url)
		_, listErr := node.List(ctx)
		_, beginErr := FromDB("a", testenv.OpenMariaDB(t, url)).Begin(ctx, rmtest.NewXID(), long)
		for _, err := range []error{listErr, beginErr, node.Check(ctx), node.Finish(ctx, w.xid, wire.Committed)} {
			wantError(t, err, "read-only", "connect to the primary")
		}
	}
	_, err := s.admin.Exec("SELECT * FROM " + fresh.name + "." + identityTable)
	wantError(t, err, "doesn't exist")
	s.sql("SET GLOBAL read_only = 0")
	must(t, w.Finish(ctx, wire.Committed))
	s.wantFinished("k", 1)
}

func TestWrongSettingsAreNamed(t *testing.T) {
	s, ctx := newSite(t), t.Context()
	modest := open(t, s.userURL(newName(), "SELECT, INSERT, UPDATE"))
	wantError(t, modest.Check(ctx), "have an administrator run "+createIdentityTable)
	s.sql("CREATE VIEW "+s.name+".v AS SELECT 1", "CREATE SEQUENCE "+s.name+".s")
	must(t, s.resource.Check(ctx))
	must(t, modest.Check(ctx))

	s.sql("SET GLOBAL innodb_flush_log_at_trx_commit = 2", "CREATE TABLE "+s.name+".old (n INT) ENGINE=MyISAM", "CREATE TABLE "+s.name+".other (n INT) ENGINE=Aria")
	defer s.sql("SET GLOBAL innodb_flush_log_at_trx_commit = 1")
	wantError(t, s.resource.Check(ctx), "innodb_flush_log_at_trx_commit is not 1", "old (MyISAM) cannot be rolled back", "has 2 such", "ENGINE=InnoDB")

	s.pool.SetMaxOpenConns(1)
	_, err := s.pool.Exec("SET autocommit = 0")
	must(t, err)
	_, err = s.source.Begin(ctx, rmtest.NewXID(), long)
	wantError(t, err, "add autocommit=1")

	s.sql("DELETE FROM " + s.name + "." + identityTable)
	wantError(t, s.resource.Check(ctx), "has lost its row")
}

func TestOldServersAreRefused(t *testing.T) {
	for version, old := range map[string]bool{
		"10.5.27-MariaDB": true, "10.6.2-MariaDB-log": false, "11.4.0-MariaDB": false, "5.7.44-log": true, "8.0.29": true, "8.0.30": false, "9.1.0": false, "": true,
	} {
		p := profile{version: version, database: "d", autocommit: true, detaches: true, row: "r"}
		if err := p.check(); strings.Contains(fmt.Sprint(err), "too old") != old {
			t.Errorf("%q: %v", version, err)
		}
	}
}
