package client_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/internal/lab/bank"
	"github.com/paxoscommit/paxoscommit/internal/sdk/jointoken"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/wire"
)

type work = func(context.Context, *client.Tx) error

// service returns another application.
func (f *fixture) service() *client.Client {
	c, err := client.Open(f.ctx, os.Getenv("PCNODE_CONFIG"))
	must(f.t, err)
	f.t.Cleanup(func() { c.Close() })
	return c
}

// begin returns a transaction that no deadline ends, and its join token.
func (f *fixture) begin() (*client.Tx, string) {
	tx, err := f.Begin(f.ctx, client.Timeout(time.Hour))
	must(f.t, err)
	f.t.Cleanup(func() { _ = tx.Rollback() })
	token, err := tx.Token()
	must(f.t, err)
	return tx, token
}

func (f *fixture) join(token string, w work) string {
	f.t.Helper()
	receipt, err := f.service().Join(f.ctx, token, w)
	must(f.t, err)
	return receipt
}

func (f *fixture) debit(ctx context.Context, tx *client.Tx) error {
	return f.ledgers[0].Add(ctx, tx, f.account, -1)
}

func (f *fixture) credit(ctx context.Context, tx *client.Tx) error {
	return f.ledgers[1].Add(ctx, tx, f.account, 1)
}

func (f *fixture) both(ctx context.Context, tx *client.Tx) error { return f.move(ctx, tx) }

// twin returns the fixture with another account.
func (f *fixture) twin() *fixture {
	twin := *f
	twin.account = "twin " + f.account
	return &twin
}

func (f *fixture) wantMoved(want int64) {
	f.t.Helper()
	if got := f.moved(); got != want {
		f.t.Errorf("%d has moved, want %d", got, want)
	}
}

func TestAJoinCommits(t *testing.T) {
	f := newFixture(t)
	tx, token := f.begin()
	receipt := f.join(token, f.credit)
	must(t, errors.Join(f.debit(f.ctx, tx), tx.Include(receipt), tx.Include(receipt), tx.Commit(f.ctx), tx.Include(receipt)))
	f.wantMoved(1)
}

func TestJoinsNestUnderAnInitiatorWithNoBranch(t *testing.T) {
	f := newFixture(t)
	passOn := func(own, inner work) work {
		return func(ctx context.Context, tx *client.Tx) error {
			token, err := tx.Token()
			return errors.Join(err, own(ctx, tx), tx.Include(f.join(token, inner)))
		}
	}
	nothing := func(context.Context, *client.Tx) error { return nil }
	must(t, f.run(f.ctx, passOn(nothing, passOn(f.debit, passOn(nothing, f.credit)))))
	f.wantMoved(1)
}

// The initiator stays connected and its deadline is an hour away.
func TestAJoinerIsFreedAtOnce(t *testing.T) {
	for name, end := range map[string]func(f *fixture, tx *client.Tx, receipt string) error{
		"by a rollback": func(_ *fixture, tx *client.Tx, receipt string) error {
			return errors.Join(tx.Include(receipt), tx.Rollback())
		},
		"by an empty commit":     func(f *fixture, tx *client.Tx, _ string) error { return tx.Commit(f.ctx) },
		"by the initiator's end": func(f *fixture, _ *client.Tx, _ string) error { return f.Close() },
		"by a failed prepare": func(f *fixture, tx *client.Tx, receipt string) error {
			err := errors.Join(tx.Include(receipt), f.twin().move(f.ctx, unreliableTx{tx, true}))
			f.wantAborted(tx.Commit(f.ctx), "prepare on resource")
			return err
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			tx, token := f.begin()
			must(t, end(f, tx, f.join(token, f.both)))
			f.wantMoved(0)
			f.join(token, f.both) // and so is one that comes afterwards
			f.wantMoved(0)
		})
	}
}

func TestOnlyTheIncludedTryCommits(t *testing.T) {
	f := newFixture(t)
	tx, token := f.begin()
	lost, service := f.twin(), f.service()
	_, err1 := service.Join(f.ctx, token, lost.both)
	receipt, err2 := service.Join(f.ctx, token, f.both)
	must(t, errors.Join(err1, err2, tx.Include(receipt), tx.Commit(f.ctx)))
	f.wantMoved(1)
	lost.wantMoved(0)
}

func TestALateJoinRollsBack(t *testing.T) {
	f := newFixture(t)
	tx, token := f.begin()
	must(t, errors.Join(f.both(f.ctx, tx), tx.Commit(f.ctx)))
	_, err := tx.Token()
	if late := tx.Include(f.join(token, f.both)); late == nil || err == nil {
		t.Errorf("after the commit, Include returns %v and Token %v", late, err)
	}
	f.wantMoved(1)
}

func TestTheNodesFinishAClosedJoiner(t *testing.T) {
	f := newFixture(t)
	tx, token := f.begin()
	service := f.service()
	receipt, err := service.Join(f.ctx, token, f.credit)
	must(t, errors.Join(err, service.Close(), tx.Include(receipt), f.debit(f.ctx, tx)))
	// Its vote may not have left.
	if err := tx.Commit(f.ctx); err != nil {
		f.wantAborted(err, "took it over")
	} else {
		f.wantMoved(1)
	}
}

func TestAReceiptWhoseVoteNeverComesAborts(t *testing.T) {
	f := newFixture(t)
	tx, token := f.begin()
	id, err := jointoken.ParseToken(token)
	must(t, errors.Join(err, f.both(f.ctx, tx), tx.Include(jointoken.Receipt(id, []wire.Member{{Branch: 100, Resource: "savings"}}))))
	f.wantAborted(tx.Commit(f.ctx), "took it over")
}

func TestAJoinThatFailsLeavesNothing(t *testing.T) {
	f := newFixture(t)
	for want, w := range map[string]work{
		errMine.Error():         func(context.Context, *client.Tx) error { return errMine },
		"only the process that": func(ctx context.Context, tx *client.Tx) error { _ = tx.Commit(ctx); return nil },
		"by the application":    func(_ context.Context, tx *client.Tx) error { return tx.Rollback() },
		"include a receipt":     func(_ context.Context, tx *client.Tx) error { _ = tx.Include(""); return nil },
		"prepare on resource": func(ctx context.Context, tx *client.Tx) error {
			return f.ledgers[0].Add(ctx, unreliableTx{tx, true}, f.account, -1)
		},
	} {
		_, token := f.begin()
		receipt, err := f.service().Join(f.ctx, token, func(ctx context.Context, tx *client.Tx) error {
			return errors.Join(f.credit(ctx, tx), w(ctx, tx))
		})
		if f.wantAborted(err, want); receipt != "" {
			t.Errorf("%s: there is a receipt", want)
		}
	}
}

func TestAJoinerNeverReportsACommit(t *testing.T) {
	f := newFixture(t)
	_, token := f.begin()
	var kept *client.Tx
	f.join(token, func(ctx context.Context, tx *client.Tx) error { kept = tx; return f.both(ctx, tx) })
	if err1, err2 := kept.Commit(f.ctx), kept.Rollback(); !errors.Is(err1, client.ErrUnknown) || !errors.Is(err2, client.ErrUnknown) {
		t.Errorf("Commit returns %v, and Rollback %v", err1, err2)
	}
}

func TestAJoinersTimeoutBoundsItsLocks(t *testing.T) {
	f := newFixture(t)
	_, token := f.begin()
	if _, err := f.service().Join(f.ctx, token, f.both, client.Timeout(300*time.Millisecond)); err != nil {
		f.wantAborted(err, "300ms") // on a busy machine
	}
	f.wantMoved(0)
}

func TestJoinRefuses(t *testing.T) {
	f := newFixture(t)
	_, token := f.begin()
	for want, change := range map[string]func(*wire.TxID){
		"of cluster":    func(id *wire.TxID) { id.Cluster ^= 1 },
		"HTTP API":      func(id *wire.TxID) { id.Caller = wire.CallerHTTP },
		"expired":       func(id *wire.TxID) { id.StartMs -= 2 * time.Hour.Milliseconds() },
		"further ahead": func(id *wire.TxID) { id.StartMs += 2 * limit.Lead.Milliseconds() },
		"nodes allow":   func(id *wire.TxID) { id.TimeoutMs *= 25 },
		"of epoch 2":    func(id *wire.TxID) { id.Epoch++ },
	} {
		id, err := jointoken.ParseToken(token)
		must(t, err)
		change(&id)
		_, err = f.Join(f.ctx, jointoken.Token(id), f.both)
		f.wantAborted(err, want)
	}
}

func TestJoinsAreBounded(t *testing.T) {
	f := newFixture(t)
	tx, token := f.begin()
	service := f.service()
	service.LeaveCapacityForJoins(1)
	_, err := service.Join(f.ctx, token, func(ctx context.Context, tx *client.Tx) error {
		return f.move(ctx, unreliableTx{tx, true})
	})
	f.wantAborted(err, "prepare on resource")
	must(t, tx.Rollback())

	// The second comes while the first prepares.
	tx, token = f.begin()
	second := f.twin()
	var refusal error
	receipt, err := service.Join(f.ctx, token, func(ctx context.Context, tx *client.Tx) error {
		return f.move(ctx, bank.WithHaltPoints(tx, func(point bank.HaltPoint) {
			if point == bank.BetweenPrepares {
				_, refusal = service.Join(f.ctx, token, second.both)
			}
		}))
	})
	second.wantAborted(refusal, "10000 joins")
	must(t, errors.Join(err, tx.Include(receipt), tx.Commit(f.ctx)))
	f.wantMoved(1)

	_, token = f.begin()
	pcnodetest.Eventually(t, "there is capacity again", func() bool {
		_, err := service.Join(f.ctx, token, second.both)
		return err == nil
	})
}

func TestAFailedIncludeAbortsEvenIfIgnored(t *testing.T) {
	f := newFixture(t)
	branches := func(first wire.Instance, n int) (all []wire.Member) {
		for i := range wire.Instance(n) {
			all = append(all, wire.Member{Branch: first + i, Resource: "savings"})
		}
		return all
	}
	for want, receipt := range map[string]func(id wire.TxID) string{
		"cut short":           func(id wire.TxID) string { return jointoken.Receipt(id, branches(100, 1))[:70] },
		"another transaction": func(id wire.TxID) string { id.Counter++; return jointoken.Receipt(id, nil) },
		"the id of another":   func(id wire.TxID) string { return jointoken.Receipt(id, branches(1, 1)) },
		"at most 64 branches": func(id wire.TxID) string { return jointoken.Receipt(id, branches(100, wire.MaxBranches-1)) },
	} {
		tx, token := f.begin()
		id, err := jointoken.ParseToken(token)
		must(t, errors.Join(err, f.both(f.ctx, tx)))
		if tx.Include(receipt(id)) == nil {
			t.Errorf("%s: it is included", want)
		}
		f.wantAborted(tx.Commit(f.ctx), want)
	}

	tx, token := f.begin()
	id, err := jointoken.ParseToken(token)
	must(t, errors.Join(err, tx.Include(jointoken.Receipt(id, branches(100, wire.MaxBranches)))))
	_ = f.debit(f.ctx, tx)
	f.wantAborted(tx.Commit(f.ctx), "at most 64 branches")

	tx, err = f.Begin(f.ctx, client.Timeout(time.Millisecond))
	must(t, err)
	id, err = wire.ParseTxID(tx.ID())
	must(t, err)
	pcnodetest.Eventually(t, "receipts expire", func() bool { return strings.Contains(fmt.Sprint(tx.Include(jointoken.Receipt(id, nil))), "expired") })
	f.wantAborted(tx.Commit(f.ctx), "expired")
}

// Whichever comes first, an Include that returned nil is in the commit.
func TestIncludeRacesCommit(t *testing.T) {
	f := newFixture(t)
	service, want := f.service(), int64(0)
	for i := range 20 {
		tx, token := f.begin()
		receipt, err := service.Join(f.ctx, token, f.both)
		must(t, err)
		must(t, f.twin().both(f.ctx, tx))
		included := make(chan error)
		go func() { included <- tx.Include(receipt) }()
		if i%2 == 0 {
			runtime.Gosched()
		}
		must(t, tx.Commit(f.ctx))
		if <-included == nil {
			want++
		}
		f.wantMoved(want)
	}
}
