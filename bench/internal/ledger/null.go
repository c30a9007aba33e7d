package ledger

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/resource"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// null does no I/O. It keeps its balances in memory, so that there is something
// to audit.
type null struct {
	name     string
	balances []int64
	prepared atomic.Int64
}

func (l *null) Name() string { return l.name }

func (l *null) Begin(context.Context, wire.XID, time.Duration) (rm.Work, error) {
	return &nullWork{ledger: l}, nil
}

func (l *null) Add(ctx context.Context, tx rm.Tx, account int, delta int64) error {
	enlisted, err := tx.Enlist(ctx, l)
	if err == nil {
		w := enlisted.(*nullWork)
		w.account, w.delta = account, w.delta+delta
	}
	return err
}

func (l *null) Balances(context.Context) ([]int64, error) { return slices.Clone(l.balances), nil }
func (l *null) Prepared(context.Context) (int, error)     { return int(l.prepared.Load()), nil }
func (l *null) Close() error                              { return nil }

type nullWork struct {
	ledger   *null
	account  int
	delta    int64
	prepared bool
}

func (w *nullWork) Store() wire.StoreID { return resource.NullDatabase }

func (w *nullWork) Prepare(context.Context) error {
	w.prepared = true
	w.ledger.prepared.Add(1)
	return nil
}

func (w *nullWork) Finish(_ context.Context, outcome wire.Outcome) error {
	if outcome == wire.Committed {
		if !w.prepared {
			return rm.ErrNotPrepared
		}
		w.ledger.balances[w.account] += w.delta
	}
	w.Release()
	return nil
}

// Release drops the branch, since no other process could finish it.
func (w *nullWork) Release() {
	if w.prepared {
		w.prepared = false
		w.ledger.prepared.Add(-1)
	}
}
