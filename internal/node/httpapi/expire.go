package httpapi

import (
	"context"

	"github.com/paxoscommit/paxoscommit/internal/base/txstats"
	"github.com/paxoscommit/paxoscommit/internal/resource"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A database's own timeouts start again with each statement, so the node that aborts a transaction
// at its deadline, or because its caller is gone, also ends the caller's unprepared work. That is
// for speed only: what it misses is left to those timeouts.

const (
	maxExpired = 1024
	evicters   = 8
)

// An aborted is a transaction that this node has just aborted.
type aborted struct {
	id         wire.TxID
	callerGone bool
}

// Aborted takes an HTTP caller's transaction that this node has just aborted as a recovery leader,
// and the node's wall clock. It never blocks.
func (g *Gateway) Aborted(id wire.TxID, nowMs int64, callerGone bool) {
	switch _, deadlocked := g.deadlocks.Get(id); {
	case deadlocked:
		g.count(id, txstats.AbortedByDeadlock, 0)
	case id.DeadlineMs()-nowMs < lateWithin.Milliseconds():
		g.count(id, txstats.AbortedByDeadline, 0)
	case callerGone:
		g.count(id, txstats.AbortedByRecovery, 0)
	}
	select {
	case g.expired <- aborted{id, callerGone}:
	default:
	}
}

func (g *Gateway) evictExpired() {
	for {
		select {
		case a := <-g.expired:
			g.evict(a)
		case <-g.life.Done():
			return
		}
	}
}

// evict ends the unprepared work of an aborted transaction. Before the deadline it leaves a live
// caller to end its own connections.
func (g *Gateway) evict(a aborted) {
	tx, err := g.survey(a.id)
	if err != nil || tx.Outcome != wire.Aborted || (!tx.late() && !a.callerGone) {
		return
	}
	g.inResources(len(tx.Roster), func(ctx context.Context, i int) {
		// Errors are dropped, because the sweep reports a resource that is down.
		e, err := g.resources.borrow(tx.Roster[i].Resource, tx.Roster[i].Store)
		if err != nil {
			return
		}
		defer e.giveBack()
		switch r := e.Resource; kind := r.(type) {
		case resource.Evicter:
			_ = kind.Evict(ctx, tx.xid(i))
		case resource.Preparer:
			_ = r.Finish(ctx, tx.xid(i), wire.Aborted)
		}
	})
}
