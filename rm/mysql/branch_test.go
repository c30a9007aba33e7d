package mysql

import (
	"context"
	"database/sql"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/resource/sqlconn"
	"github.com/paxoscommit/paxoscommit/internal/test/rmtest"
	"github.com/paxoscommit/paxoscommit/wire"
)

func TestAConnectionGoesBackToItsPoolAsItCame(t *testing.T) {
	s, ctx := newSite(t), t.Context()
	s.pool.SetMaxOpenConns(1)
	_, err := s.pool.Exec("SET wait_timeout = 9999, innodb_lock_wait_timeout = 7")
	must(t, err)
	before := text(t, s.pool.QueryRow(settingsQuery))
	for name, end := range map[string]func(*branch, *DBConn) error{
		"commit":    func(b *branch, _ *DBConn) error { return errors.Join(b.Prepare(ctx), b.Finish(ctx, wire.Committed)) },
		"roll back": func(b *branch, _ *DBConn) error { return errors.Join(b.Prepare(ctx), b.Finish(ctx, wire.Aborted)) },
		"a failure": func(b *branch, c *DBConn) error {
			_, _ = c.ExecContext(ctx, "INSRT")
			return b.Finish(ctx, wire.Aborted)
		},
		"rows left open": func(b *branch, c *DBConn) error {
			_, err := c.QueryContext(ctx, "SELECT * FROM seq_1_to_10000") //nolint:rowserrcheck // the mistake under test
			return errors.Join(err, b.Prepare(ctx), b.Finish(ctx, wire.Committed))
		},
		"release": func(b *branch, _ *DBConn) error {
			err := b.Prepare(ctx)
			b.Release()
			return errors.Join(err, s.resource.Finish(ctx, b.xid, wire.Aborted))
		},
	} {
		b, c := s.working(name)
		if got := text(t, c.QueryRowContext(ctx, "SELECT CONCAT_WS(' ', @@wait_timeout <= 600, @@innodb_lock_wait_timeout)")); got != "1 7" {
			t.Errorf("in the branch the timeouts are %s", got)
		}
		must(t, end(b, c))
		if after := text(t, s.pool.QueryRow(settingsQuery)); after != before {
			t.Errorf("%s: the session was %q, and is %q", name, before, after)
		}
	}
}

func TestNothingEscapesTheBranch(t *testing.T) {
	s, ctx := newSite(t), t.Context()
	s.sql("CREATE PROCEDURE " + s.name + ".commits() COMMIT")
	for statement, want := range map[string]string{
		"COMMIT":                            "remove COMMIT",
		"TRUNCATE counters":                 "TRUNCATE commits implicitly",
		"CREATE TEMPORARY TABLE t (n INT)":  "cannot be part of a transaction that is prepared",
		"CALL commits()":                    "nothing in a transaction may commit",
		"EXECUTE IMMEDIATE 'DROP TABLE t'":  "nothing in a transaction may commit",
		"INSERT INTO counters VALUES (1/0)": "Column count",
	} {
		b, c := s.working("k")
		_, err := c.ExecContext(ctx, statement)
		wantError(t, err, "resource a", want)
		_, err = c.ExecContext(ctx, addSQL, "k", 1)
		wantError(t, err, want)
		wantError(t, b.Prepare(ctx), want)
		must(t, b.Finish(ctx, wire.Aborted))
		s.wantFinished("k", 0)
	}

	b, c := s.working("k")
	stmt, err := c.PrepareContext(ctx, addSQL)
	must(t, err)
	_, err = stmt.Exec("k", uint64(10))
	must(t, errors.Join(err, b.Prepare(ctx)))
	_, err = stmt.Exec("late", 1)
	wantError(t, err, sqlconn.ErrEnded.Error())
	must(t, b.Finish(ctx, wire.Committed))
	wantError(t, c.QueryRowContext(ctx, "SELECT 1").Err(), sqlconn.ErrEnded.Error())
	s.wantFinished("k", 11)
	s.wantFinished("late", 0)
}

func TestAnErrorAmongTheRowsIsANoVote(t *testing.T) {
	s, ctx := newSite(t), t.Context()
	s.sql("CREATE PROCEDURE " + s.name + ".fails() BEGIN SELECT 1; SELECT 2; SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'late'; END")
	b, c := s.working("k")
	_ = c.QueryRowContext(ctx, "CALL fails()").Scan(new(int))
	wantError(t, b.Prepare(ctx), "an earlier statement failed", "late")
}

func TestASavepointTakesBackAFailure(t *testing.T) {
	s, ctx := newSite(t), t.Context()
	b, c := s.working("k")
	for _, statement := range []struct {
		sql   string
		fails bool
	}{{"SAVEPOINT s", false}, {insert("k")[0], true}, {"SAVEPOINT later", true}, {"ROLLBACK TO later", true}, {"rollback to savepoint s", false}, {insert("k2")[0], false}} {
		if _, err := c.ExecContext(ctx, statement.sql); err != nil != statement.fails {
			t.Fatalf("%s: %v", statement.sql, err)
		}
	}
	if err := c.QueryRowContext(ctx, "SELECT 1 FROM counters WHERE name = ?", "none").Scan(new(int)); !errors.Is(err, sql.ErrNoRows) {
		t.Fatal(err)
	}
	must(t, errors.Join(b.Prepare(ctx), b.Finish(ctx, wire.Committed)))
	s.wantFinished("k", 1)
	s.wantFinished("k2", 1)
}

// The server rolls back all of the victim's work, and not only its statement.
func TestADeadlocksVictimIsANoVote(t *testing.T) {
	s, ctx := newSite(t), t.Context()
	first, firstConn := s.working("x")
	second, secondConn := s.working("y")
	ended := make(chan error)
	cross := func(b *branch, c *DBConn, key string) {
		_, _ = c.ExecContext(ctx, "SAVEPOINT s")
		if _, err := c.ExecContext(ctx, addSQL, key, 1); err != nil {
			_, _ = c.ExecContext(ctx, "ROLLBACK TO s")
		}
		if err := b.Prepare(ctx); err != nil {
			ended <- errors.Join(err, b.Finish(ctx, wire.Aborted))
			return
		}
		ended <- b.Finish(ctx, wire.Committed)
	}
	go cross(first, firstConn, "y")
	go cross(second, secondConn, "x")
	wantError(t, errors.Join(<-ended, <-ended), "Deadlock found")
	s.wantFinished("x", 1)
	s.wantFinished("y", 1)
}

// The server does not notice by itself that a waiting statement's client has gone.
func TestACancelledWaiterGivesUpItsLocks(t *testing.T) {
	s := newSite(t)
	s.working("held")
	b, c := s.working("k")
	ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
	defer cancel()
	_, err := c.ExecContext(ctx, addSQL, "held", 1)
	wantError(t, err, "deadline exceeded")
	must(t, b.Finish(t.Context(), wire.Aborted))
	s.wantFinished("k", 0)
}

func TestALockWaitAtTheDeadlineNamesDeadlock(t *testing.T) {
	s, ctx := newSite(t), t.Context()
	s.working("k")
	w, err := s.source.Begin(ctx, rmtest.NewXID(), time.Second)
	must(t, err)
	defer w.Release()
	_, err = s.source.Exec(ctx, oneBranch{w}, addSQL, "k", 1)
	if err == nil || !strings.Contains(err.Error(), "how a deadlock ends") {
		t.Fatal(err)
	}
}

// Going back to before its first write takes InnoDB out of the transaction, and a
// SELECT need not look like a write. Neither branch may pass for read-only.
func TestUnusualWritesAreCommitted(t *testing.T) {
	s, ctx := newSite(t), t.Context()
	s.sql("CREATE FUNCTION " + s.name + ".writes() RETURNS INT DETERMINISTIC BEGIN " + insert("function")[0] + "; RETURN 1; END")
	for key, work := range map[string][]string{
		"savepoint": {"SAVEPOINT s", insert("savepoint")[0], "ROLLBACK TO s", insert("savepoint")[0]},
		"function":  {"SELECT writes()"},
	} {
		xid, begin, prepare := s.statements(long)
		must(t, s.caller().run(begin, work, prepare))
		must(t, s.resource.Finish(ctx, xid, wire.Committed))
		s.wantFinished(key, 1)
	}
}
