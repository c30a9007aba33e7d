package mysql

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

func siteWithOldTables(t *testing.T) *site {
	s := newSite(t)
	for _, engine := range []string{"MyISAM", "Aria", "MEMORY"} {
		s.sql("CREATE TABLE " + s.name + ".in" + engine + " (n INT) ENGINE=" + engine)
	}
	s.sql("CREATE TABLE "+s.name+".watched (n INT)",
		"CREATE TRIGGER "+s.name+".audit AFTER INSERT ON "+s.name+".watched FOR EACH ROW INSERT INTO inMyISAM VALUES (1)")
	return s
}

// staysAfterRollback says of some work whether a rollback leaves a part of it.
var staysAfterRollback = map[string]bool{
	"INSERT INTO inMyISAM VALUES (1)":              true,
	"INSERT INTO inAria VALUES (1)":                true,
	"INSERT INTO inMEMORY VALUES (1)":              true,
	"INSERT INTO watched VALUES (1)":               true,
	"SELECT * FROM inMyISAM, inMEMORY":             false,
	"INSERT IGNORE INTO counters VALUES ('k', 99)": false, // it leaves another warning
}

func TestARollbackThatLeavesWritesSaysSo(t *testing.T) {
	s, ctx := siteWithOldTables(t), t.Context()
	for work, stays := range staysAfterRollback {
		for name, before := range map[string]func(*branch, *DBConn){
			"unprepared":      func(*branch, *DBConn) {},
			"after a failure": func(_ *branch, c *DBConn) { _, _ = c.ExecContext(ctx, insert("k")[0]) },
			"prepared":        func(b *branch, _ *DBConn) { must(t, b.Prepare(ctx)) },
			"rolled back by a node": func(b *branch, _ *DBConn) {
				must(t, errors.Join(b.Prepare(ctx), s.resource.Finish(ctx, b.xid, wire.Aborted)))
			},
		} {
			b, c := s.working("k")
			_, err := c.ExecContext(ctx, work)
			must(t, err)
			before(b, c)
			if err := b.Finish(ctx, wire.Aborted); errors.Is(err, rm.ErrPartialRollback) != stays || err != nil && !stays {
				t.Errorf("%s, %s: Finish = %v", work, name, err)
			}
			s.wantFinished("k", 0)
		}

		key := newName()
		b, c := s.working(key)
		_, err := c.ExecContext(ctx, work)
		must(t, errors.Join(err, b.Prepare(ctx), b.Finish(ctx, wire.Committed)))
		s.wantFinished(key, 1)
		s.sql("DELETE FROM " + s.name + ".counters")
	}
}

func TestACallerCanAskWhetherItsWorkIsReversible(t *testing.T) {
	s, ctx := siteWithOldTables(t), t.Context()
	c := s.caller()
	must(t, c.run([]string{"SET sql_mode = 'ORACLE'"}))
	for work, stays := range staysAfterRollback {
		xid, begin, prepare := s.statements(long)
		must(t, c.run(begin, insert("k"), []string{work}, prepare))
		if got := text(t, c.QueryRowContext(ctx, "SELECT @pc_irreversible")); (got == "1") != stays {
			t.Errorf("%s: @pc_irreversible is %s", work, got)
		}
		must(t, s.resource.Finish(ctx, xid, wire.Aborted))
	}
}

func TestADeadlocksVictimThatLeavesWritesSaysSo(t *testing.T) {
	s, ctx := siteWithOldTables(t), t.Context()
	ended := make(chan error)
	first, firstConn := s.working("x")
	second, secondConn := s.working("y")
	cross := func(b *branch, c *DBConn, key string) {
		_, _ = c.ExecContext(ctx, "INSERT INTO inMyISAM VALUES (1)")
		if _, err := c.ExecContext(ctx, addSQL, key, 1); err != nil {
			_, _ = c.ExecContext(ctx, "ROLLBACK TO nowhere") // as a helper for savepoints would
			ended <- errors.Join(err, b.Finish(ctx, wire.Aborted))
			return
		}
		ended <- errors.Join(b.Prepare(ctx), b.Finish(ctx, wire.Committed))
	}
	go cross(first, firstConn, "y")
	go cross(second, secondConn, "x")
	wantError(t, errors.Join(<-ended, <-ended), "Deadlock found", errLeftovers.Error())
}

func TestABranchThatLostItsConnectionSaysWhatMayStay(t *testing.T) {
	s := siteWithOldTables(t)
	b, c := s.working("k")
	_, err := c.ExecContext(t.Context(), "INSERT INTO inMyISAM VALUES (1)")
	must(t, err)
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	_, err = c.ExecContext(ctx, "DO SLEEP(600)")
	wantError(t, err, "deadline exceeded")
	if err := b.Finish(t.Context(), wire.Aborted); !errors.Is(err, rm.ErrPartialRollback) {
		t.Errorf("Finish = %v", err)
	}
}

func TestABranchThatLostItsConnectionAsksOnceThePoolHasRoom(t *testing.T) {
	for clean, s := range map[bool]*site{true: newSite(t), false: siteWithOldTables(t)} {
		b, c := s.working("k")
		ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
		defer cancel()
		_, err := c.ExecContext(ctx, "DO SLEEP(600)")
		wantError(t, err, "deadline exceeded")
		other, err := s.pool.Conn(t.Context())
		must(t, err)
		s.pool.SetMaxOpenConns(1)
		if must(t, b.Finish(ctx, wire.Aborted)); b.LeftNothing(ctx) {
			t.Error("it knows without having asked")
		}
		if must(t, other.Close()); b.LeftNothing(t.Context()) != clean {
			t.Errorf("with a free connection, it does not find %v", clean)
		}
		must(t, s.resource.Evict(t.Context(), b.xid))
	}
}

// MySQL clears a statement's warnings at the next one, whatever that is, and MariaDB only
// if the next has a warning of its own, as a truncated cast has.
func TestMySQLsFormOfTheProbeReadsItsWarningAtOnce(t *testing.T) {
	s, ctx := siteWithOldTables(t), t.Context()
	b, c := s.working("k")
	_, err := c.ExecContext(ctx, "INSERT INTO inMyISAM VALUES (1)")
	must(t, err)
	b.version = "8.4.0"
	must(t, b.probe(ctx, "SELECT @@warning_count, CAST('1x' AS UNSIGNED)", new(any)))
	if !errors.Is(b.leftovers, errLeftovers) {
		t.Errorf("the branch's leftovers are %v", b.leftovers)
	}
}
