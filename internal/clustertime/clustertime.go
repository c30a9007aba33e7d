// Package clustertime estimates the time that transaction ids and deadlines are
// written in: the median of the nodes' wall clocks. A minority of wrong clocks,
// and an application's own, then abort nothing. Safety never depends on it.
package clustertime

import (
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/wire"
)

// maxRoundTrip rejects readings that waited in a queue or behind a frozen process.
const maxRoundTrip = time.Second

// A Clock turns its owner's monotonic time into cluster time. The zero Clock
// has no reading yet.
type Clock struct {
	offsetsMs [ballot.MaxAcceptors]int64
	known     ballot.Set
	medianMs  int64
}

// Observe takes a fresh reading of a node's wall clock.
func (c *Clock) Observe(now time.Duration, node ballot.Acceptor, wallMs int64) {
	c.offsetsMs[node], c.known = wallMs-now.Milliseconds(), c.known.With(node)
	sorted := make([]int64, 0, ballot.MaxAcceptors)
	for a, offset := range c.offsetsMs {
		if c.known.Has(ballot.Acceptor(a)) {
			sorted = append(sorted, offset)
		}
	}
	slices.Sort(sorted)
	c.medianMs = sorted[(len(sorted)-1)/2]
}

// Pulse takes a node's answer to a heartbeat that was stamped with the owner's time.
func (c *Clock) Pulse(now time.Duration, node ballot.Acceptor, m wire.Pulse) {
	if trip := now - m.Sent; trip >= 0 && trip <= maxRoundTrip {
		c.Observe(now, node, m.WallMs)
	}
}

// NowMs returns the cluster time, in milliseconds since 1970.
func (c *Clock) NowMs(now time.Duration) int64 { return max(now.Milliseconds()+c.medianMs, 0) }
