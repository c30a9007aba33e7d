package e2e

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/internal/lab/bank"
	"github.com/paxoscommit/paxoscommit/internal/lab/faultnet"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/rm/mysql"
	"github.com/paxoscommit/paxoscommit/rm/postgres"
)

// These mostly wait for the nodes to miss an application, so they run at once.
func (c *contention) freesAbandonedLocks(t *testing.T) {
	var running sync.WaitGroup
	defer running.Wait()
	run := func(name string, test func(*contention)) {
		running.Go(func() { t.Run(name, func(t *testing.T) { test(c.with(t)) }) })
	}
	for _, name := range []string{"a", "m"} {
		run("with a waiter/"+name, func(c *contention) { c.freesForAWaiter(name) })
		run("of a service that has joined/"+name, func(c *contention) { c.freesAJoin(name) })
	}
	run("at a breakpoint", (*contention).leavesABreakpointAlone)
	run("in a batch", func(c *contention) { c.freesAtTheDeadline("a", stuckInBatch) })
	run("in a COPY", func(c *contention) { c.freesAtTheDeadline("a", stuckInCopy) })
	run("in a large result", func(c *contention) { c.freesAtTheDeadline("m", stuckInResult) })
}

// The waiter is no transaction of the cluster's, so nobody reports it.
func (c *contention) freesForAWaiter(name string) {
	app, row := c.mortal(nil), c.row()
	tx := c.holding(app, name, row)
	must(c.t, app.exec(c.ctx(), tx, "b", credit(row)))
	c.awaitReport(app)
	app.vanish()
	c.wantBalances(row, 0, name)
	pcnodetest.Eventually(c.t, "its other branch has ended too", func() bool { return !c.locked("b", row) })
}

// awaitReport returns once what the application has sent so far has reached a majority.
func (c *contention) awaitReport(app *application) {
	must(c.t, app.Run(c.ctx(), func(ctx context.Context, tx *client.Tx) error { return app.exec(ctx, tx, "b", credit(c.row())) }))
}

func (c *contention) freesAJoin(name string) {
	service, row := c.mortal(nil), c.row()
	tx := c.holding(c.app, "", 0)
	token, err := tx.Token()
	must(c.t, err)
	working, freed := make(chan error), make(chan struct{})
	joined := later(func() error {
		_, err := service.Join(c.t.Context(), token, func(ctx context.Context, tx *client.Tx) error {
			working <- service.exec(ctx, tx, name, credit(row))
			<-freed
			return nil
		})
		return err
	})
	must(c.t, <-working)
	c.awaitReport(service)
	service.vanish()
	c.wantBalances(row, 0, name)
	close(freed)
	for _, p := range service.network {
		p.Close()
	}
	if err := <-joined; !errors.Is(err, client.ErrAborted) {
		c.t.Fatalf("the join returned %v", err)
	}
}

// The application here is silent towards the nodes, and its database connections live on.
func (c *contention) leavesABreakpointAlone() {
	app, row := c.mortal(nil), c.row()
	tx := c.holding(app, "a", row)
	must(c.t, app.exec(c.ctx(), tx, "m", credit(row)))
	nodes := app.network[:c.Len()]
	for _, p := range nodes {
		p.Cut()
	}
	// Two others vanish in turn and are dealt with, so the nodes have long missed this one.
	c.freesForAWaiter("a")
	c.freesForAWaiter("m")
	for _, p := range nodes {
		p.Heal()
	}
	pcnodetest.Eventually(c.t, "it has reconnected", func() bool {
		return app.Run(c.ctx(), func(context.Context, *client.Tx) error { return nil }) == nil
	})
	must(c.t, tx.Commit(c.ctx()))
	c.wantBalances(row, 1, "a", "m")
}

// cutHere is the text at which an application's connection stops carrying anything.
const cutHere = "the host vanishes here"

// A stuck runs a statement that leaves the server in the middle of talking to its client.
type stuck func(context.Context, *application, *client.Tx) error

func stuckInBatch(ctx context.Context, app *application, tx *client.Tx) error {
	conn, err := app.sources["a"].(*postgres.Pool).Conn(ctx, tx)
	if err != nil {
		return err
	}
	var batch pgx.Batch
	batch.Queue("SELECT $1::text", "first")
	batch.Queue("SELECT $1::text", cutHere)
	return conn.SendBatch(ctx, &batch).Close()
}

func stuckInCopy(ctx context.Context, app *application, tx *client.Tx) error {
	conn, err := app.sources["a"].(*postgres.Pool).Conn(ctx, tx)
	if err != nil {
		return err
	}
	// Without its timeouts the server would wait for good, as it does in a batch.
	if _, err := conn.Exec(ctx, "SET LOCAL statement_timeout = 0; CREATE TABLE notes (note text)"); err != nil {
		return err
	}
	_, err = conn.CopyFrom(ctx, pgx.Identifier{"notes"}, []string{"note"}, pgx.CopyFromRows([][]any{{"first"}, {cutHere}}))
	return err
}

func stuckInResult(ctx context.Context, app *application, tx *client.Tx) error {
	db := app.sources["m"].(*mysql.DB)
	if _, err := db.Exec(ctx, tx, "SET net_write_timeout = 3600, max_statement_time = 0"); err != nil {
		return err
	}
	half := len(cutHere) / 2
	_, err := db.Exec(ctx, tx, fmt.Sprintf("SELECT CONCAT('%s', '%s', REPEAT('x', 1000)) FROM seq_1_to_1000000", cutHere[:half], cutHere[half:]))
	return err
}

// freesAtTheDeadline has nobody wait for the lock.
func (c *contention) freesAtTheDeadline(name string, run stuck) {
	reached := make(chan struct{})
	arrive := sync.OnceFunc(func() { close(reached) })
	app := c.mortal(func(ctx context.Context) (toServer, toClient faultnet.Filter) {
		stopAtText := func() faultnet.Filter {
			stopped := false
			return func(data []byte) ([]byte, bool) {
				if stopped {
					<-ctx.Done()
					return nil, true
				}
				before, _, found := bytes.Cut(data, []byte(cutHere))
				if stopped = found; found {
					arrive()
				}
				return before, true
			}
		}
		return stopAtText(), stopAtText()
	})
	row := c.row()
	tx := c.holding(app, name, row, client.Timeout(6*time.Second))
	result := later(func() error { return run(c.t.Context(), app, tx) })
	select {
	case <-reached:
	case err := <-result:
		c.t.Fatalf("the statement ended with %v", err)
	}
	c.awaitReport(app)
	app.vanish()
	pcnodetest.Eventually(c.t, "the lock is free", func() bool { return !c.locked(name, row) })
	c.wantBalances(row, 0, name)
	var logged []string
	for i := range c.Len() {
		logged = append(logged, c.linesOf(i, tx.ID())...)
	}
	if !strings.Contains(strings.Join(logged, "\n"), "abandoned") {
		c.t.Fatalf("no node says that it ended the work: %q", logged)
	}
}

// BenchmarkAbandonedLockFreed measures from the freezing of an application that has prepared
// nothing until a waiter has been granted both rows' locks.
func BenchmarkAbandonedLockFreed(b *testing.B) {
	r := newRig(b, 3)
	var times []time.Duration
	for b.Loop() {
		app, _ := r.teller(r.ClientConfig(), 30*time.Second, bank.BeforePrepare)
		frozen := time.Now()
		app.Freeze()
		must(b, r.ledgers.AwaitLocks(r.ctx(), account))
		times = append(times, time.Since(frozen))
		app.Kill()
	}
	r.audit()
	reportPercentiles(b, times)
}
