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
	// The two middle readings, which differ if their number is even.
	earlyMs, lateMs int64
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
	c.earlyMs, c.lateMs = sorted[(len(sorted)-1)/2], sorted[len(sorted)/2]
}

// Pulse takes a node's answer to a heartbeat that was stamped with the owner's time.
func (c *Clock) Pulse(now time.Duration, node ballot.Acceptor, m wire.Pulse) {
	if trip := now - m.Sent; trip >= 0 && trip <= maxRoundTrip {
		c.Observe(now, node, m.WallMs)
	}
}

// EarliestMs returns the cluster time, in milliseconds since 1970, for judging a
// deadline. In doubt it is the earlier one, and LatestMs the later, so that a
// doubt never makes a new transaction look expired.
func (c *Clock) EarliestMs(now time.Duration) int64 { return max(now.Milliseconds()+c.earlyMs, 0) }

// LatestMs returns the cluster time for starting a transaction.
func (c *Clock) LatestMs(now time.Duration) int64 { return max(now.Milliseconds()+c.lateMs, 0) }
