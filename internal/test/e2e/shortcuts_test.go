package e2e

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/internal/lab/faultnet"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
)

// These are the ways to commit in fewer round trips. TestContention runs them.

func (c *contention) runsBatches(name string) {
	row, first, second := c.row(), c.app.sources[name], c.app.sources["b"]
	placeholder := map[bool]string{true: "$1", false: "?"}[isPostgres(name)]
	run := func(inFirst int, inSecond string) error {
		return c.app.RunBatch(c.ctx(), []client.Statement{
			client.Exec(second, inSecond).ExpectRows(1),
			client.Exec(first, "UPDATE accounts SET balance = balance + 1 WHERE id = "+placeholder, inFirst).ExpectRows(1),
		}, client.Timeout(never))
	}
	for range 3 {
		must(c.t, run(row, credit(row)))
	}
	if err := run(-1, credit(row)); !errors.Is(err, client.ErrAborted) || !errors.Is(err, client.ErrRowCount) || !strings.Contains(err.Error(), "statement 2") {
		c.t.Fatalf("with an account that does not exist: %v", err)
	}
	for _, wrong := range []string{"UPDATE nowhere SET x = 1", credit(row) + "; COMMIT", "UPDATE accounts SET balance = balance + 1 WHERE id < 3"} {
		if err := run(row, wrong); !errors.Is(err, client.ErrAborted) {
			c.t.Fatalf("%s: %v", wrong, err)
		}
	}
	// A failure in one database must not wait for a lock in another.
	blocker := c.holding(c.app, name, row)
	if err := run(row, credit(-1)); !errors.Is(err, client.ErrRowCount) {
		c.t.Fatalf("beside a lock wait: %v", err)
	}
	must(c.t, blocker.Rollback())
	c.wantBalances(row, 3, name, "b")
	must(c.t, c.app.RunBatch(c.ctx(), nil))
	if err := c.app.RunBatch(c.ctx(), []client.Statement{{}}); !errors.Is(err, client.ErrAborted) {
		c.t.Fatalf("an empty statement: %v", err)
	}
}

// A wiretap counts the prepares that an application sends, and can act on any other text.
type wiretap struct {
	prepares atomic.Int32
	mu       sync.Mutex
	text     string
	act      func() (loseAnswer bool)
}

func (w *wiretap) on(text string, act func() (loseAnswer bool)) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.text, w.act = text, act
}

func (w *wiretap) hook(context.Context) (toServer, toClient faultnet.Filter) {
	var lose atomic.Bool
	return func(data []byte) ([]byte, bool) {
		w.prepares.Add(int32(bytes.Count(data, []byte("PREPARE TRANSACTION")) + bytes.Count(data, []byte("XA PREPARE"))))
		w.mu.Lock()
		defer w.mu.Unlock()
		if w.act != nil && bytes.Contains(data, []byte(w.text)) {
			lose.Store(w.act())
			w.act = nil
		}
		return data, true
	}, func(data []byte) ([]byte, bool) { return data, !lose.Load() }
}

func (c *contention) wantOutcome(id, want string) {
	c.t.Helper()
	c.answers(0, reply{ID: id}, "show", want)
}

func (c *contention) holdsReaders(name string) {
	var tap wiretap
	app, row := c.mortal(tap.hook), c.row()
	lock, locked := fmt.Sprint("SELECT * FROM accounts WHERE id = ", row, " FOR UPDATE"), func() bool { return c.locked(name, row) }
	if isPostgres(name) { // where a row's lock is a write
		lock = fmt.Sprintf("SELECT pg_advisory_xact_lock(%d)", row)
		locked = func() (held bool) {
			must(c.t, c.plain[name].QueryRow(fmt.Sprintf("SELECT NOT pg_try_advisory_xact_lock(%d)", row)).Scan(&held))
			return held
		}
	}
	run := func(wantPrepares int32, statements ...string) {
		c.t.Helper()
		tap.prepares.Store(0)
		tx := c.holding(app, "", 0)
		for _, s := range statements {
			in, statement, _ := strings.Cut(s, ":")
			must(c.t, app.exec(c.ctx(), tx, in, statement))
		}
		must(c.t, tx.Commit(c.ctx()))
		if c.wantOutcome(tx.ID(), "committed"); tap.prepares.Load() != wantPrepares {
			c.t.Fatalf("%q prepared %d branches, want %d", statements, tap.prepares.Load(), wantPrepares)
		}
	}
	run(0, name+":SELECT 1", "b:"+credit(-1))

	// The votes are held up until the other branch has prepared, and the lock has been looked at.
	tx := c.holding(app, "b", row)
	must(c.t, app.exec(c.ctx(), tx, name, lock))
	tap.prepares.Store(0)
	var lockedAtPrepare atomic.Bool
	tap.on("PREPARE TRANSACTION", func() bool { lockedAtPrepare.Store(locked()); return false })
	must(c.t, tx.Commit(c.ctx()))
	if !lockedAtPrepare.Load() || locked() || tap.prepares.Load() != 1 {
		c.t.Fatalf("locked before the decision: %v, and after it: %v; %d prepares", lockedAtPrepare.Load(), locked(), tap.prepares.Load())
	}

	// A query can write too.
	function := "CREATE FUNCTION credit(n int) RETURNS int BEGIN UPDATE accounts SET balance = balance + 1 WHERE id = n; RETURN 1; END"
	if isPostgres(name) {
		function = "CREATE FUNCTION credit(n int) RETURNS int LANGUAGE sql AS 'UPDATE accounts SET balance = balance + 1 WHERE id = n RETURNING 1'"
	}
	c.outside(name, function)
	run(1, fmt.Sprintf("%s:SELECT credit(%d)", name, row))
	c.wantBalances(row, 1, name, "b")
	pcnodetest.Eventually(c.t, "nothing is in doubt", func() bool { return c.Status(c.ctx()).InDoubt == 0 })
}

func (c *contention) commitsInOnePhase(name string) {
	var tap wiretap
	app, row := c.mortal(tap.hook), c.row()
	tx := c.holding(app, name, row, client.OnePhase())
	must(c.t, app.exec(c.ctx(), tx, "b", "SELECT 1"))
	must(c.t, tx.Commit(c.ctx()))
	must(c.t, app.RunBatch(c.ctx(), []client.Statement{client.Exec(app.sources[name], credit(row)).ExpectRows(1)}, client.OnePhase()))
	wrong := []client.Statement{client.Exec(app.sources[name], credit(row)).ExpectRows(2)}
	if err := app.RunBatch(c.ctx(), wrong, client.OnePhase()); !errors.Is(err, client.ErrRowCount) {
		c.t.Fatalf("with a wrong count: %v", err)
	}
	failed := c.holding(app, name, row, client.OnePhase())
	_ = app.exec(c.ctx(), failed, name, "SELECT * FROM nowhere")
	if err := failed.Commit(c.ctx()); !errors.Is(err, client.ErrAborted) {
		c.t.Fatalf("after a statement that failed: %v", err)
	}
	if c.wantBalances(row, 2, name); tap.prepares.Load() != 0 {
		c.t.Fatalf("%d prepares", tap.prepares.Load())
	}

	// Two writers commit as usual.
	both := c.holding(app, name, row, client.OnePhase())
	must(c.t, <-c.finishing(app, both, "b", row))
	if c.wantOutcome(both.ID(), "committed"); tap.prepares.Load() != 2 {
		c.t.Fatalf("%d prepares", tap.prepares.Load())
	}
}

// The commit arrives and its answer does not. Nobody may then be told that it aborted.
func (c *contention) losesOnePhaseAnswer(name string) {
	var tap wiretap
	app, row, tries := c.mortal(tap.hook), c.row(), 0
	var id string
	err := app.Run(c.ctx(), func(ctx context.Context, tx *client.Tx) error {
		id = tx.ID()
		tries++
		defer tap.on("COMMIT", func() bool { return true })
		return app.exec(ctx, tx, name, credit(row))
	}, client.OnePhase(), client.Retry(3))
	if !errors.Is(err, client.ErrUnknown) || tries != 1 {
		c.t.Fatalf("got %v after %d tries", err, tries)
	}
	c.wantBalances(row, 1, name)
	if out := c.command("tx", "resolve", id); !strings.Contains(out, "forgotten (it was allowed to commit directly") {
		c.t.Fatalf("tx resolve says:\n%s", out)
	}
	c.answers(1, reply{ID: id}, "abort", "forgotten", "directly")
}
