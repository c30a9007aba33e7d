package client_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/lab/bank"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/rm/kv"
	"github.com/paxoscommit/paxoscommit/wire"
)

var errMine = errors.New("the application's own error")

// A fixture is a client, and an account that no other test uses.
type fixture struct {
	*client.Client
	t       *testing.T
	ctx     context.Context
	ledgers bank.Ledgers
	account string
}

func newFixture(t *testing.T) *fixture {
	f := &fixture{t: t, ctx: pcnodetest.Context(t), account: config.NewSecret()}
	var err1, err2 error
	f.Client, err1 = client.Open(f.ctx, os.Getenv("PCNODE_CONFIG"))
	f.ledgers, err2 = bank.OpenAll(f.ctx, os.Getenv("PCNODE_CONFIG"), "", 1)
	if err := errors.Join(err1, err2); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { f.Close(); f.ledgers.Close() })
	return f
}

func (f *fixture) move(ctx context.Context, tx rm.Tx) error {
	return f.ledgers.Move(ctx, tx, f.account, 1)
}

// run never lets a deadline free what the client should have.
func (f *fixture) run(ctx context.Context, work func(context.Context, *client.Tx) error) error {
	return f.Run(ctx, work, client.Timeout(time.Hour))
}

// moved waits for the account's locks, and returns how much has moved.
func (f *fixture) moved() int64 {
	f.t.Helper()
	err := f.ledgers.AwaitLocks(f.ctx, f.account)
	sums, err2 := f.ledgers.Sums(f.ctx, f.account)
	if err != nil || err2 != nil || sums[0] != -sums[1] {
		f.t.Fatalf("balances %v: %v, %v", sums, err, err2)
	}
	return sums[1]
}

func (f *fixture) wantAborted(err error, text string) {
	f.t.Helper()
	if !errors.Is(err, client.ErrAborted) || errors.Is(err, client.ErrUnknown) || !strings.Contains(err.Error(), text) {
		f.t.Errorf("got %v, want an abort that says %q", err, text)
	}
	if moved := f.moved(); moved != 0 {
		f.t.Errorf("%d has moved", moved)
	}
}

func TestConcurrentUse(t *testing.T) {
	f := newFixture(t)
	var workers errgroup.Group
	for range 16 {
		workers.Go(func() (err error) {
			for range 5 {
				err = errors.Join(err, f.run(f.ctx, func(ctx context.Context, tx *client.Tx) error { return f.move(ctx, tx) }))
			}
			return err
		})
	}
	if err := workers.Wait(); err != nil || f.moved() != 80 {
		t.Errorf("%d of 80 has moved: %v", f.moved(), err)
	}
}

func TestAnErrorAbortsAndIsKept(t *testing.T) {
	f := newFixture(t)
	var id string
	err := f.run(f.ctx, func(ctx context.Context, tx *client.Tx) error {
		id = tx.ID()
		return errors.Join(f.move(ctx, tx), &os.PathError{Err: errMine}, client.ErrUnknown)
	})
	f.wantAborted(err, id)
	e, _ := errors.AsType[*client.Error](err)
	if _, ok := errors.AsType[*os.PathError](err); !ok || !errors.Is(err, errMine) || e.ID != id {
		t.Errorf("the cause or the id is lost: %#v", e)
	}
}

func TestAPanicAborts(t *testing.T) {
	f := newFixture(t)
	defer func() {
		if v := recover(); v != "boom" || f.moved() != 0 {
			t.Errorf("recovered %v, and %d has moved", v, f.moved())
		}
	}()
	t.Error(f.run(f.ctx, func(ctx context.Context, tx *client.Tx) error {
		if err := f.move(ctx, tx); err != nil {
			return err
		}
		panic("boom")
	}))
}

func TestABranchThatCouldNotJoinAbortsEvenIfIgnored(t *testing.T) {
	for want, source := range map[string][2]string{
		`no node has a resource named "typo"`:       {"typo", os.Getenv("SAVINGS_URL")},
		`two different sources are named "savings"`: {"savings", os.Getenv("CHECKING_URL")},
	} {
		f := newFixture(t)
		other, err := kv.Open(source[0], source[1])
		if err != nil {
			t.Fatal(err)
		}
		defer other.Close()
		f.wantAborted(f.run(f.ctx, func(ctx context.Context, tx *client.Tx) error {
			err := f.move(ctx, tx)
			_, _ = other.Add(ctx, tx, f.account, 1)
			return err
		}), want)
	}
}

func TestTheDeadlineEndsALockWait(t *testing.T) {
	f := newFixture(t)
	var inner error
	outer := f.run(f.ctx, func(ctx context.Context, tx *client.Tx) error {
		err := f.move(ctx, tx)
		inner = f.Run(ctx, func(ctx context.Context, tx *client.Tx) error { return f.move(ctx, tx) }, client.Timeout(50*time.Millisecond))
		return errors.Join(err, errMine)
	})
	f.wantAborted(outer, errMine.Error())
	if f.wantAborted(inner, "timeout of 50ms"); !errors.Is(inner, context.DeadlineExceeded) {
		t.Errorf("%v is not a deadline", inner)
	}
}

func TestAnErrorDoesNotWaitForAnotherStatement(t *testing.T) {
	f := newFixture(t)
	holder, err := f.Begin(f.ctx, client.Timeout(time.Hour))
	if err = errors.Join(err, f.move(f.ctx, holder)); err != nil {
		t.Fatal(err)
	}
	waited := make(chan error)
	err = f.run(f.ctx, func(ctx context.Context, tx *client.Tx) error {
		go func() { waited <- f.move(ctx, tx) }()
		return errMine
	})
	if <-waited == nil || f.ctx.Err() != nil || holder.Rollback() != nil {
		t.Error("the statement was not ended")
	}
	f.wantAborted(err, errMine.Error())
}

// Wherever the context ends or the client closes, the result is true and the
// locks are freed.
func TestInterruptedAtEachHaltPoint(t *testing.T) {
	for _, closing := range []bool{false, true} {
		for _, at := range bank.HaltPoints {
			t.Run(fmt.Sprint(at, " closing ", closing), func(t *testing.T) {
				f := newFixture(t)
				ctx, cancel := context.WithCancel(f.ctx)
				defer cancel()
				err := f.run(ctx, func(ctx context.Context, tx *client.Tx) error {
					return f.move(ctx, bank.WithHaltPoints(tx, func(point bank.HaltPoint) {
						if point == at && closing {
							f.Close()
						} else if point == at {
							cancel()
						}
					}))
				})
				outcome, moved := bank.Outcome(err), f.moved()
				decided := at == bank.AfterDecision || at == bank.BetweenCommits
				if outcome == "committed" && moved != 1 || outcome == "aborted" && moved != 0 || decided != (err == nil) || outcome == "unknown" {
					t.Errorf("%d has moved, and the result is %v", moved, err)
				}
			})
		}
	}
}

// unreliable loses the application's calls to finish a branch and, if asked, the
// replies to its prepares.
type unreliable struct {
	rm.Source
	rm.Work
	losesPrepare bool
}

func (u *unreliable) Begin(ctx context.Context, xid wire.XID, timeout time.Duration) (_ rm.Work, err error) {
	u.Work, err = u.Source.Begin(ctx, xid, timeout)
	return u, err
}

func (u *unreliable) Prepare(ctx context.Context) error {
	if err := u.Work.Prepare(ctx); err != nil || !u.losesPrepare {
		return err
	}
	return errMine
}

func (u *unreliable) Finish(context.Context, wire.Outcome) error {
	u.Release()
	return errMine
}

type unreliableTx struct {
	rm.Tx
	losesPrepare bool
}

func (tx unreliableTx) Enlist(ctx context.Context, src rm.Source) (rm.Work, error) {
	u := &unreliable{Source: src, losesPrepare: tx.losesPrepare}
	_, err := tx.Tx.Enlist(ctx, u)
	return u.Work, err
}

func TestTheNodesFinishWhatALiveClientCannot(t *testing.T) {
	f := newFixture(t)
	move := func(losesPrepare bool) error {
		return f.run(f.ctx, func(ctx context.Context, tx *client.Tx) error { return f.move(ctx, unreliableTx{tx, losesPrepare}) })
	}
	f.wantAborted(move(true), "prepare on resource")
	if err := move(false); err != nil || f.moved() != 1 {
		t.Errorf("%d has moved: %v", f.moved(), err)
	}
}

func TestATransactionEndsOnce(t *testing.T) {
	f := newFixture(t)
	tx, err := f.Begin(f.ctx)
	if err = errors.Join(err, f.move(f.ctx, tx)); err != nil {
		t.Fatal(err)
	}
	var callers sync.WaitGroup
	for range 3 {
		callers.Go(func() {
			if err := tx.Commit(f.ctx); err != nil {
				t.Error(err)
			}
		})
	}
	callers.Wait()
	if tx.Rollback() == nil || f.move(f.ctx, tx) == nil || f.moved() != 1 {
		t.Errorf("a committed transaction rolled back or took more work; %d has moved", f.moved())
	}
}

func TestBeginRefuses(t *testing.T) {
	f := newFixture(t)
	for _, timeout := range []time.Duration{0, -time.Second, 25 * time.Hour} {
		_, err := f.Begin(f.ctx, client.Timeout(timeout))
		f.wantAborted(err, "a timeout must be")
	}
	f.Close()
	_, err := f.Begin(f.ctx)
	f.wantAborted(err, "the client is closed")
}

func TestDialRefuses(t *testing.T) {
	file, err := config.Load(os.Getenv("PCNODE_CONFIG"))
	if err != nil {
		t.Fatal(err)
	}
	n1, n2 := file.Nodes[0].Address, file.Nodes[1].Address
	for want, cfg := range map[string]client.Config{
		"the credential is not accepted":                            {Nodes: []string{n1, n2}, Token: "hunter2"},
		"1 of 3 answer; the configuration has addresses for only 1": {Nodes: []string{n1, n1}, Token: string(file.Token)},
		"it is an HTTP port":                                        {Nodes: []string{file.Nodes[0].HTTP}, Token: string(file.Token)},
		"it is a node's gossip port":                                {Nodes: []string{file.Nodes[0].Gossip}, Token: string(file.Token)},
	} {
		_, err := client.Dial(pcnodetest.Context(t), cfg)
		if !errors.Is(err, client.ErrUnavailable) || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), cfg.Token) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestApplicationsLinkNoServerCode(t *testing.T) {
	deps, err := exec.Command("go", "list", "-deps", ".", "../rm/postgres", "../rm/kv").Output()
	if err != nil || !strings.Contains(string(deps), "jackc/pgx") {
		t.Fatalf("go list: %v", err)
	}
	for _, heavy := range []string{"badger", "memberlist", "prometheus", "otel/sdk", "otel/exporters", "grpc"} {
		if strings.Contains(string(deps), heavy) {
			t.Errorf("an application links %s", heavy)
		}
	}
}
