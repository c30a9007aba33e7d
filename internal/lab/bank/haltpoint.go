package bank

import (
	"context"
	"sync"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/sdk/branchset"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A HaltPoint is a moment in the commit of a transaction with two branches.
type HaltPoint string

// The halt points, in order.
const (
	BeforePrepare   HaltPoint = "before-prepare"
	BetweenPrepares HaltPoint = "between-prepares"
	BeforeVotes     HaltPoint = "before-votes"
	AfterDecision   HaltPoint = "after-decision"
	BetweenCommits  HaltPoint = "between-commits"
)

// HaltPoints lists every halt point.
var HaltPoints = []HaltPoint{BeforePrepare, BetweenPrepares, BeforeVotes, AfterDecision, BetweenCommits}

// WithHaltPoints returns a view of tx whose two branches prepare and finish in turn,
// and call reach at each halt point. It wraps the resources, so the SDK runs unchanged.
func WithHaltPoints(tx rm.Tx, reach func(HaltPoint)) rm.Tx {
	return &haltingTx{inner: tx, reach: reach}
}

type haltingTx struct {
	inner rm.Tx
	reach func(HaltPoint)

	mu                 sync.Mutex // held while a branch prepares or finishes
	prepared, finished int
}

func (h *haltingTx) Enlist(ctx context.Context, src rm.Source) (rm.Work, error) {
	w, err := h.inner.Enlist(ctx, haltingSource{src, h})
	if err != nil {
		return nil, err
	}
	return w.(haltingWork).Work, nil
}

type haltingSource struct {
	rm.Source
	tx *haltingTx
}

func (src haltingSource) Begin(ctx context.Context, xid wire.XID, timeout time.Duration) (rm.Work, error) {
	w, err := src.Source.Begin(ctx, xid, timeout)
	return haltingWork{w, src.tx}, err
}

type haltingWork struct {
	rm.Work
	tx *haltingTx
}

// Serial passes on the branch's serial, if it has one.
func (w haltingWork) Serial() uint64 {
	if numbered, ok := w.Work.(branchset.Numbered); ok {
		return numbered.Serial()
	}
	return 0
}

// Origin passes on where the branch was prepared, if it knows.
func (w haltingWork) Origin() wire.Origin {
	if located, ok := w.Work.(branchset.Located); ok {
		return located.Origin()
	}
	return wire.Origin{}
}

// RequireFinishers passes on the nodes' roles, if the branch has an owner.
func (w haltingWork) RequireFinishers(roles []string) {
	if owned, ok := w.Work.(branchset.Owned); ok {
		owned.RequireFinishers(roles)
	}
}

func (w haltingWork) Prepare(ctx context.Context) error {
	w.tx.mu.Lock()
	defer w.tx.mu.Unlock()
	w.tx.prepared++
	if w.tx.prepared == 1 {
		w.tx.reach(BeforePrepare)
		return w.Work.Prepare(ctx)
	}
	w.tx.reach(BetweenPrepares)
	defer w.tx.reach(BeforeVotes)
	return w.Work.Prepare(ctx)
}

func (w haltingWork) Finish(ctx context.Context, outcome wire.Outcome) error {
	w.tx.mu.Lock()
	defer w.tx.mu.Unlock()
	w.tx.finished++
	if w.tx.finished == 1 {
		w.tx.reach(AfterDecision)
	} else {
		w.tx.reach(BetweenCommits)
	}
	return w.Work.Finish(ctx, outcome)
}
