package httpapi

import (
	"context"

	"github.com/paxoscommit/paxoscommit/internal/base/txstats"
	"github.com/paxoscommit/paxoscommit/internal/resource"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A database's own timeouts start again with each statement, so the node that aborts
// a transaction at its deadline also ends the caller's unprepared work. That is for
// speed only: what it misses is left to those timeouts.

const (
	maxExpired = 1024
	evicters   = 8
)

// Recovered takes a decision that this node has just established, and its wall clock.
// It never blocks.
func (g *Gateway) Recovered(d wire.Decided, nowMs int64) {
	if d.Tx.Caller == wire.CallerHTTP && d.Decision.Outcome == wire.Aborted {
		if _, found := g.deadlocks.of(d.Tx); found {
			g.count(d.Tx, txstats.AbortedByDeadlock, 0)
		}
		g.countExpired(d.Tx, nowMs)
		select {
		case g.expired <- d.Tx:
		default:
		}
	}
}

func (g *Gateway) evictExpired() {
	for {
		select {
		case id := <-g.expired:
			g.evict(id)
		case <-g.life.Done():
			return
		}
	}
}

// evict ends the unprepared work of an aborted transaction. Before the deadline it does
// nothing, since the caller still has time to end its own connections.
func (g *Gateway) evict(id wire.TxID) {
	tx, err := g.survey(id)
	if err != nil || tx.Outcome != wire.Aborted || !tx.late() {
		return
	}
	g.inResources(len(tx.Roster), func(ctx context.Context, i int) {
		// Errors are dropped, because the sweep reports a resource that is down.
		switch r := g.cfg.Resources[tx.Roster[i].Resource]; kind := r.(type) {
		case resource.Evicter:
			_ = kind.Evict(ctx, tx.xid(i))
		case resource.Preparer:
			_ = r.Finish(ctx, tx.xid(i), wire.Aborted)
		}
	})
}
