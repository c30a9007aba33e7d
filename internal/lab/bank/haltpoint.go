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

// The steps, in order.
const (
	BeforePrepare   HaltPoint = "before-prepare"
	BetweenPrepares HaltPoint = "between-prepares"
	BeforeVotes     HaltPoint = "before-votes"
	AfterDecision   HaltPoint = "after-decision"
	BetweenCommits  HaltPoint = "between-commits"
)

// HaltPoints lists every step.
var HaltPoints = []HaltPoint{BeforePrepare, BetweenPrepares, BeforeVotes, AfterDecision, BetweenCommits}

// WithHaltPoints returns a view of tx whose two branches prepare and finish in turn,
// and call reach at each step. It wraps the resources, so the SDK runs unchanged.
func WithHaltPoints(tx rm.Tx, reach func(HaltPoint)) rm.Tx { return &stepper{tx: tx, reach: reach} }

type stepper struct {
	tx    rm.Tx
	reach func(HaltPoint)

	mu                 sync.Mutex // held while a branch prepares or finishes
	prepared, finished int
}

func (s *stepper) Enlist(ctx context.Context, src rm.Source) (rm.Work, error) {
	w, err := s.tx.Enlist(ctx, steppedSource{src, s})
	if err != nil {
		return nil, err
	}
	return w.(steppedWork).Work, nil
}

type steppedSource struct {
	rm.Source
	s *stepper
}

func (src steppedSource) Begin(ctx context.Context, xid wire.XID, timeout time.Duration) (rm.Work, error) {
	w, err := src.Source.Begin(ctx, xid, timeout)
	return steppedWork{w, src.s}, err
}

type steppedWork struct {
	rm.Work
	s *stepper
}

// Serial passes on the branch's serial, if it has one.
func (w steppedWork) Serial() uint64 {
	if numbered, ok := w.Work.(branchset.Numbered); ok {
		return numbered.Serial()
	}
	return 0
}

// Origin passes on where the branch was prepared, if it knows.
func (w steppedWork) Origin() wire.Origin {
	if located, ok := w.Work.(branchset.Located); ok {
		return located.Origin()
	}
	return wire.Origin{}
}

// RequireFinishers passes on the nodes' roles, if the branch has an owner.
func (w steppedWork) RequireFinishers(roles []string) {
	if owned, ok := w.Work.(branchset.Owned); ok {
		owned.RequireFinishers(roles)
	}
}

func (w steppedWork) Prepare(ctx context.Context) error {
	w.s.mu.Lock()
	defer w.s.mu.Unlock()
	if w.s.prepared++; w.s.prepared == 1 {
		w.s.reach(BeforePrepare)
		return w.Work.Prepare(ctx)
	}
	w.s.reach(BetweenPrepares)
	defer w.s.reach(BeforeVotes)
	return w.Work.Prepare(ctx)
}

func (w steppedWork) Finish(ctx context.Context, outcome wire.Outcome) error {
	w.s.mu.Lock()
	defer w.s.mu.Unlock()
	if w.s.finished++; w.s.finished == 1 {
		w.s.reach(AfterDecision)
	} else {
		w.s.reach(BetweenCommits)
	}
	return w.Work.Finish(ctx, outcome)
}
