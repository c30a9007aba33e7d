package bank

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/resource"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// nullAccounts does no I/O, so that a benchmark of it measures the protocol alone. It
// keeps its balances in memory, so that there is something to audit.
type nullAccounts struct {
	name     string
	balances []int64
	prepared atomic.Int64
}

func (a *nullAccounts) Name() string { return a.name }

func (a *nullAccounts) Begin(context.Context, wire.XID, time.Duration) (rm.Work, error) {
	return &nullWork{accounts: a}, nil
}

func (a *nullAccounts) Add(ctx context.Context, tx rm.Tx, account int, delta int64) error {
	enlisted, err := tx.Enlist(ctx, a)
	if err == nil {
		w := enlisted.(*nullWork)
		w.account = account
		w.delta += delta
	}
	return err
}

func (a *nullAccounts) Balances(context.Context) ([]int64, error) {
	return slices.Clone(a.balances), nil
}
func (a *nullAccounts) Prepared(context.Context) (int, error) { return int(a.prepared.Load()), nil }
func (a *nullAccounts) Close() error                          { return nil }

type nullWork struct {
	accounts *nullAccounts
	account  int
	delta    int64
	prepared bool
}

func (w *nullWork) Store() wire.StoreID { return resource.NullDatabase }

func (w *nullWork) Prepare(context.Context) error {
	w.prepared = true
	w.accounts.prepared.Add(1)
	return nil
}

func (w *nullWork) Finish(_ context.Context, outcome wire.Outcome) error {
	if outcome == wire.Committed {
		if !w.prepared {
			return rm.ErrNotPrepared
		}
		w.accounts.balances[w.account] += w.delta
	}
	w.Release()
	return nil
}

// Release drops the branch, since no other process could finish it.
func (w *nullWork) Release() {
	if w.prepared {
		w.prepared = false
		w.accounts.prepared.Add(-1)
	}
}
