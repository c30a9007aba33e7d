package e2e

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"os/exec"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"golang.org/x/sync/errgroup"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/rm/mysql"
)

// No deadline passes in these tests unless they say so, so only the nodes can end a wait.
func TestContention(t *testing.T) {
	c := newContention(t)
	run := func(name string, test func(*contention)) { t.Run(name, func(t *testing.T) { test(c.with(t)) }) }
	for _, pair := range [][2]string{{"a", "b"}, {"m", "n"}, {"a", "m"}, {"m", "b"}} {
		names := pair[0] + "," + pair[1]
		run("deadlock/"+names, func(c *contention) { c.deadlocks(pair[0], pair[1]) })
		run("deadlock over HTTP/"+names, func(c *contention) { c.deadlocksOverHTTP(pair[0], pair[1]) })
	}
	for _, name := range []string{"a", "m"} {
		run("through a plain session/"+name, func(c *contention) { c.deadlocksThroughOutsider(name) })
		run("through a service that has prepared/"+name, func(c *contention) { c.deadlocksThroughJoin(name) })
		run("a queue is spared/"+name, func(c *contention) { c.sparesTheQueue(name) })
		run("a long wait/"+name, func(c *contention) { c.waitsLong(name) })
		run("batch/"+name, func(c *contention) { c.runsBatches(name) })
		run("read-only/"+name, func(c *contention) { c.holdsReaders(name) })
		run("one phase/"+name, func(c *contention) { c.commitsInOnePhase(name) })
		run("one phase, unknown/"+name, func(c *contention) { c.losesOnePhaseAnswer(name) })
	}
	run("through shared locks", (*contention).deadlocksOnSharedLocks)
	run("readers in a queue", (*contention).queuesReaders)
	run("through a plain session in two databases", (*contention).deadlocksThroughOutsiderOfTwo)
	run("through a table's lock", (*contention).deadlocksOnATable)
	run("with its own service", (*contention).deadlocksWithItself)
	run("within one database", (*contention).leavesToTheDatabase)
	run("through a service that only locks", (*contention).deadlocksThroughReader)
	run("after a write that stays", func(c *contention) { c.neverRepeatsALeftover(true) })
	run("after a write that may stay", func(c *contention) { c.neverRepeatsALeftover(false) })
	run("both ways", (*contention).movesBothWays)
	run("retry", (*contention).retries)
	run("metrics", (*contention).countsDeadlocks)
	t.Run("abandoned", func(t *testing.T) { c.with(t).freesAbandonedLocks(t) })
	run("doctor", (*contention).missesAPrivilege)
	run("with the first node dead", func(c *contention) {
		c.Node(0).Kill()
		c.deadlocks("a", "b")
		c.deadlocks("a", "m")
	})
}

// deadlocks has the older transaction close the cycle, and the younger one ignore its error.
func (c *contention) deadlocks(first, second string) {
	row := c.row()
	older, younger := c.holding(c.app, first, row), c.holding(c.app, second, row)
	ctx := c.ctx()
	victim := later(func() error { return c.app.exec(ctx, younger, first, credit(row)) })
	if holder := c.awaitWait(younger.ID(), first); holder != older.ID() {
		c.t.Fatalf("it is shown to wait for %s, not for %s", holder, older.ID())
	}
	must(c.t, <-c.finishing(c.app, older, second, row))
	if err := <-victim; !errors.Is(err, client.ErrDeadlock) {
		c.t.Fatalf("the victim's statement returned %v", err)
	}
	wantDeadlock(c.t, younger.Commit(ctx), older.ID(), "resource "+first, "resource "+second)
	c.wantBalances(row, 1, first, second)
}

func (c *contention) deadlocksOverHTTP(first, second string) {
	row, ctx := c.row(), c.ctx()
	start := func(own, other string) (reply, func() error) {
		tx := c.beginInTurn(func() reply {
			return c.ask(1, "POST /v1/transactions", fmt.Sprintf(`{"resources": [%q, %q], "timeout": "1h"}`, own, other), http.StatusCreated)
		})
		held := c.connect(c.urls[own], append(tx.Branches[0].Begin, credit(row))...)
		wanted := c.connect(c.urls[other], tx.Branches[1].Begin...)
		return tx, func() error {
			_, err := wanted.ExecContext(ctx, credit(row))
			for _, s := range tx.Branches[0].Prepare {
				if err == nil {
					_, err = held.ExecContext(ctx, s)
				}
			}
			for _, s := range tx.Branches[1].Prepare {
				if err == nil {
					_, err = wanted.ExecContext(ctx, s)
				}
			}
			return err
		}
	}
	older, goOnOlder := start(first, second)
	younger, goOnYounger := start(second, first)
	victim := later(goOnYounger)
	must(c.t, goOnOlder())
	if <-victim == nil {
		c.t.Fatal("the victim's statements succeeded")
	}
	c.answers(0, older, "commit", "committed")
	for node, verb := range []string{"commit", "abort", "show"} {
		c.answers(node, younger, verb, "aborted", `"cause":"deadlock"`, older.ID, "resource "+first, "resource "+second)
	}
	c.wantBalances(row, 1, first, second)
}

func (c *contention) deadlocksThroughOutsider(name string) {
	row, between := c.row(), c.row()
	older, younger := c.holding(c.app, name, row), c.holding(c.app, "b", row)
	outsider, ctx := c.connect(c.urls[name], "BEGIN", credit(between)), c.ctx()
	passed := later(func() error {
		_, err := outsider.ExecContext(ctx, credit(row))
		return err
	})
	victim := c.finishing(c.app, younger, name, between)
	must(c.t, <-c.finishing(c.app, older, "b", row))
	wantDeadlock(c.t, <-victim, older.ID())
	must(c.t, <-passed)
	c.run(outsider, "COMMIT")
	c.wantBalances(row, 2, name)
	c.wantBalances(between, 1, name)
}

// join has another service credit an account as part of tx.
func (c *contention) join(service *application, tx *client.Tx, name string, row int) error {
	token, err := tx.Token()
	if err != nil {
		return err
	}
	receipt, err := service.Join(c.t.Context(), token, func(ctx context.Context, tx *client.Tx) error { return service.exec(ctx, tx, name, credit(row)) })
	if err != nil {
		return err
	}
	return tx.Include(receipt)
}

// The victim here has no branch of its own.
func (c *contention) deadlocksThroughJoin(name string) {
	row, service := c.row(), c.newApplication(c.ClientConfig(), c.urls)
	older, younger := c.holding(c.app, "b", row), c.holding(c.app, "", 0)
	must(c.t, c.join(service, younger, name, row))
	victim := later(func() error { return c.join(service, younger, "b", row) })
	must(c.t, <-c.finishing(c.app, older, name, row))
	wantDeadlock(c.t, <-victim, older.ID())
	wantDeadlock(c.t, younger.Commit(c.ctx()), older.ID())
	c.wantBalances(row, 1, name, "b")
}

func (c *contention) deadlocksWithItself() {
	row, service := c.row(), c.newApplication(c.ClientConfig(), c.urls)
	tx := c.holding(c.app, "", 0)
	must(c.t, c.join(service, tx, "a", row))
	wantDeadlock(c.t, c.join(service, tx, "a", row), "for this transaction")
	c.wantBalances(row, 0, "a")
}

// The youngest of the three only stands in line for a row, ahead of one that is in the cycle.
func (c *contention) sparesTheQueue(name string) {
	row := c.row()
	older, younger, bystander := c.holding(c.app, name, row), c.holding(c.app, "b", row), c.holding(c.app, "", 0)
	spared := c.finishing(c.app, bystander, name, row)
	c.awaitWait(bystander.ID(), name)
	victim := c.finishing(c.app, younger, name, row)
	c.awaitWait(younger.ID(), name)
	must(c.t, <-c.finishing(c.app, older, "b", row))
	wantDeadlock(c.t, <-victim)
	must(c.t, <-spared)
	c.wantBalances(row, 2, name)
}

// MariaDB gives the same id to every transaction that has only shared locks.
func (c *contention) deadlocksOnSharedLocks() {
	row := c.row()
	older, younger := c.holding(c.app, "", 0), c.holding(c.app, "a", row)
	must(c.t, c.app.exec(c.ctx(), older, "m", fmt.Sprint("SELECT * FROM accounts WHERE id = ", row, " LOCK IN SHARE MODE")))
	victim := c.finishing(c.app, younger, "m", row)
	must(c.t, <-c.finishing(c.app, older, "a", row))
	wantDeadlock(c.t, <-victim, older.ID())
}

// The two readers even wait under one lock id, although only the second waits for the writer.
func (c *contention) queuesReaders() {
	row, ctx := c.row(), c.ctx()
	read := fmt.Sprint("SELECT * FROM accounts WHERE id = ", row, " LOCK IN SHARE MODE")
	holder := c.holding(c.app, "m", row)
	var queue errgroup.Group
	var last string
	for _, statement := range []string{read, credit(row), read} {
		tx := c.holding(c.app, "", 0)
		queue.Go(func() error { return errors.Join(c.app.exec(ctx, tx, "m", statement), tx.Commit(ctx)) })
		last = tx.ID()
		c.awaitWait(last, "m")
	}
	for range 5 {
		c.awaitWait(last, "m")
	}
	must(c.t, errors.Join(holder.Commit(ctx), queue.Wait()))
	c.wantBalances(row, 2, "m")
}

// A MariaDB session can work in all of its server's databases.
func (c *contention) deadlocksThroughOutsiderOfTwo() {
	row, ctx := c.row(), c.ctx()
	tx := c.holding(c.app, "m", row)
	outsider := c.connect(c.urls["n"], "BEGIN", credit(row))
	passed := later(func() error {
		_, err := outsider.ExecContext(ctx, strings.Replace(credit(row), "accounts", "m.accounts", 1))
		return err
	})
	wantDeadlock(c.t, <-c.finishing(c.app, tx, "n", row))
	must(c.t, <-passed)
	c.run(outsider, "COMMIT")
	c.wantBalances(row, 1, "m", "n")
}

func (c *contention) deadlocksOnATable() {
	row := c.row()
	older, younger := c.holding(c.app, "", 0), c.holding(c.app, "b", row)
	must(c.t, c.app.exec(c.ctx(), older, "a", "LOCK TABLE accounts"))
	victim := c.finishing(c.app, younger, "a", row)
	must(c.t, <-c.finishing(c.app, older, "b", row))
	wantDeadlock(c.t, <-victim, older.ID())
}

// An application that handles the database's own error for a deadlock must still get it.
func (c *contention) leavesToTheDatabase() {
	first, second := c.row(), c.row()
	one, other := c.holding(c.app, "a", first), c.holding(c.app, "a", second)
	oneDone, otherDone := c.finishing(c.app, one, "a", second), c.finishing(c.app, other, "a", first)
	err := errors.Join(<-oneDone, <-otherDone)
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); !ok || pgErr.Code != "40P01" {
		c.t.Fatalf("got %v", err)
	}
	wantDeadlock(c.t, err)
	c.wantBalances(first, 1, "a")
}

// The service's branch has voted, and keeps its lock without being prepared.
func (c *contention) deadlocksThroughReader() {
	row, service := c.row(), c.newApplication(c.ClientConfig(), c.urls)
	older, younger := c.holding(c.app, "a", row), c.holding(c.app, "", 0)
	token, err := younger.Token()
	must(c.t, err)
	receipt, err := service.Join(c.ctx(), token, func(ctx context.Context, tx *client.Tx) error {
		return service.exec(ctx, tx, "m", fmt.Sprint("SELECT * FROM accounts WHERE id = ", row, " FOR UPDATE"))
	})
	must(c.t, errors.Join(err, younger.Include(receipt)))
	survivor := c.finishing(c.app, older, "m", row)
	for range 3 {
		c.awaitWait(older.ID(), "m")
	}
	wantDeadlock(c.t, <-c.finishing(c.app, younger, "a", row))
	must(c.t, <-survivor)
}

// The victim loses its connection, and must ask on another what may stay.
func (c *contention) neverRepeatsALeftover(canAsk bool) {
	app, pool := c.newApplication(c.ClientConfig(), c.urls), testenv.OpenMariaDB(c.t, c.urls["n"])
	app.sources["n"] = mysql.FromDB("n", pool)
	c.outside("n", "CREATE TABLE journal (n int) ENGINE=MyISAM")
	defer c.outside("n", "DROP TABLE journal")
	row, own := c.row(), errors.New("the application's own error")
	older := c.holding(c.app, "n", row)
	var survivor <-chan error
	// Each try of Run must count as younger, however the estimate of the cluster's clock moves.
	margin := lastStartMs.Load() + 200
	pcnodetest.Eventually(c.t, "the older one has aged", func() bool {
		c.holding(c.app, "", 0)
		return lastStartMs.Load() > margin
	})
	err := app.Run(c.ctx(), func(ctx context.Context, tx *client.Tx) error {
		if survivor != nil {
			c.t.Error("it was tried again")
			return own
		}
		must(c.t, errors.Join(app.exec(ctx, tx, "a", credit(row)), app.exec(ctx, tx, "n", "INSERT INTO journal VALUES (1)")))
		if !canAsk {
			must(c.t, pool.Close())
		}
		survivor = c.finishing(c.app, older, "a", row)
		_ = app.exec(ctx, tx, "n", credit(row))
		return own
	}, client.Retry(5), client.Timeout(never))
	if wantDeadlock(c.t, err); errors.Is(err, rm.ErrPartialRollback) != canAsk || !errors.Is(err, own) {
		c.t.Fatalf("got %v", err)
	}
	must(c.t, <-survivor)
}

// waitsLong lets the nodes look many times at a chain of waits that is no cycle.
func (c *contention) waitsLong(name string) {
	row := c.row()
	first, second, third := c.holding(c.app, name, row), c.holding(c.app, "b", row), c.holding(c.app, "", 0)
	secondDone, thirdDone := c.finishing(c.app, second, name, row), c.finishing(c.app, third, "b", row)
	for range 5 {
		c.awaitWait(second.ID(), name)
		c.awaitWait(third.ID(), "b")
	}
	listed := c.command("tx", "list")
	if want := strings.Join([]string{second.ID(), name, first.ID()}, " "); !strings.Contains(strings.Join(strings.Fields(listed), " "), want) {
		c.t.Fatalf("tx list lacks %q:\n%s", want, listed)
	}
	must(c.t, errors.Join(first.Commit(c.ctx()), <-secondDone, <-thirdDone))
	c.wantBalances(row, 2, name, "b")
}

// command returns what pcnode prints, whatever its exit code.
func (c *contention) command(args ...string) string {
	out, _ := exec.CommandContext(c.ctx(), pcnodetest.Binary(c.t), append(args, "--config", c.ClientConfig())...).CombinedOutput()
	return string(out)
}

// movesBothWays has transfers meet on one row of each database, in both orders and in batches.
func (c *contention) movesBothWays() {
	const workers, each = 6, 5
	row, ctx := c.row(), c.ctx()
	opts := []client.TxOption{client.Timeout(never), client.Retry(1000)}
	var running errgroup.Group
	running.SetLimit(workers)
	for w := range workers * each {
		first, second := []string{"a", "b"}[w%2], []string{"b", "a"}[w%2]
		running.Go(func() error {
			if w%3 == 0 {
				return c.app.RunBatch(ctx, []client.Statement{client.Exec(c.app.sources["a"], credit(row)), client.Exec(c.app.sources["b"], credit(row))}, opts...)
			}
			return c.app.Run(ctx, func(ctx context.Context, tx *client.Tx) error {
				return errors.Join(c.app.exec(ctx, tx, first, credit(row)), c.app.exec(ctx, tx, second, credit(row)))
			}, append(opts[:2:2], client.Using(c.app.sources["a"], c.app.sources["b"]))...)
		})
	}
	must(c.t, running.Wait())
	c.wantBalances(row, workers*each, "a", "b")
}

func (c *contention) retries() {
	row := c.row()
	var tries atomic.Int32
	// conflicts has a serialization failure in each of so many tries.
	conflicts := func(n int32) func(context.Context, *client.Tx) error {
		tries.Store(0)
		return func(ctx context.Context, tx *client.Tx) error {
			must(c.t, c.app.exec(ctx, tx, "a", "SET TRANSACTION ISOLATION LEVEL SERIALIZABLE; SELECT 1"))
			if tries.Add(1) <= n {
				c.outside("a", credit(row))
			}
			return c.app.exec(ctx, tx, "a", credit(row))
		}
	}
	want := func(err, kind error, n int32) {
		c.t.Helper()
		if !errors.Is(err, kind) || tries.Load() != n {
			c.t.Fatalf("got %v after %d tries, want %v after %d", err, tries.Load(), kind, n)
		}
	}
	want(c.app.Run(c.ctx(), conflicts(2), client.Retry(2)), nil, 3)
	want(c.app.Run(c.ctx(), conflicts(3), client.Retry(2)), client.ErrAborted, 3)
	want(c.app.Run(c.ctx(), conflicts(1)), client.ErrAborted, 1)
	want(c.app.Run(c.ctx(), conflicts(1), client.Retry(-1)), client.ErrAborted, 0)
	c.wantBalances(row, 7, "a")

	ctx, cancel := context.WithCancel(c.ctx())
	work := conflicts(9)
	want(c.app.Run(ctx, func(ctx context.Context, tx *client.Tx) error {
		defer cancel()
		return work(ctx, tx)
	}, client.Retry(9)), client.ErrAborted, 1)

	tries.Store(0)
	want(c.app.Run(c.ctx(), func(ctx context.Context, tx *client.Tx) error {
		tries.Add(1)
		return c.app.exec(ctx, tx, "a", "SELECT 1/0")
	}, client.Retry(9)), client.ErrAborted, 1)

	// Both hold their first row before either asks for its second, but only in their first try.
	row = c.row()
	var holding sync.WaitGroup
	holding.Add(2)
	tries.Store(0)
	transfer := func(first, second string) func() error {
		meet := sync.OnceFunc(func() { holding.Done(); holding.Wait() })
		return func() error {
			return c.app.Run(c.t.Context(), func(ctx context.Context, tx *client.Tx) error {
				tries.Add(1)
				err := c.app.exec(ctx, tx, first, credit(row))
				meet()
				if errors.Join(err, c.app.exec(ctx, tx, second, credit(row))) != nil {
					return errors.New("an error that hides its cause")
				}
				return nil
			}, client.Retry(9), client.Timeout(never))
		}
	}
	other := later(transfer("a", "m"))
	must(c.t, errors.Join(transfer("m", "a")(), <-other))
	if c.wantBalances(row, 2, "a", "m"); tries.Load() < 3 {
		c.t.Fatalf("%d tries", tries.Load())
	}
}

func (c *contention) countsDeadlocks() {
	sum := func(series string) (total float64) {
		for i := range c.Len() {
			total += c.scrape(i).values[series]
		}
		return total
	}
	found := sum("pcnode_deadlocks_total")
	c.deadlocks("a", "b")
	pcnodetest.Eventually(c.t, "the deadlock and its victim are counted", func() bool {
		return sum("pcnode_deadlocks_total") > found && sum(ended("aborted", "deadlock")) > 0
	})
}

func (c *contention) missesAPrivilege() {
	const advice = "GRANT PROCESS"
	if report := c.command("doctor"); strings.Contains(report, advice) || strings.Contains(report, "who waits") {
		c.t.Fatalf("with all privileges:\n%s", report)
	}
	c.admin(c.t, "REVOKE PROCESS ON *.* FROM node")
	// The nodes' connections keep the privilege until they are replaced.
	pcnodetest.Eventually(c.t, "doctor and tx list name the privilege", func() bool {
		return strings.Contains(c.command("doctor"), advice) && strings.Contains(c.command("tx", "list"), advice)
	})
	c.admin(c.t, "GRANT PROCESS ON *.* TO node")
}

// BenchmarkDeadlockBroken measures from the statement that closes a cycle until it has been
// granted the victim's lock. Each trial has a new client, as if no deadlock had come before.
func BenchmarkDeadlockBroken(b *testing.B) {
	c := newContention(b)
	for _, pair := range [][2]string{{"a", "b"}, {"m", "n"}, {"a", "m"}} {
		b.Run(pair[0]+","+pair[1], func(b *testing.B) {
			c, row := c.with(b), c.row()
			var times []time.Duration
			for b.Loop() {
				app := &application{Client: c.client(c.ClientConfig()), sources: c.app.sources}
				older, younger := c.holding(app, pair[0], row), c.holding(app, pair[1], row)
				victim := c.finishing(app, younger, pair[0], row)
				time.Sleep(time.Duration(len(times)%20) * 10 * time.Millisecond) // so that the cycle closes at any point between looks
				closed := time.Now()
				must(b, app.exec(c.ctx(), older, pair[1], credit(row)))
				times = append(times, time.Since(closed))
				must(b, older.Commit(c.ctx()))
				wantDeadlock(b, <-victim)
				must(b, app.Close())
			}
			reportPercentiles(b, times)
		})
	}
}
