// Package clustertime estimates the time that transaction ids and deadlines are
// written in: the median of the nodes' wall clocks. A minority of wrong clocks,
// and an application's own, then abort nothing. Safety never depends on it.
package clustertime

import (
	"cmp"
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/wire"
)

// maxRoundTrip rejects readings that waited in a queue or behind a frozen process.
const maxRoundTrip = time.Second

// A Clock turns its owner's monotonic time into cluster time. The zero Clock
// has no reading yet.
type Clock struct {
	readings []reading // by offset
	// The two middle readings, which differ if their number is even.
	earlyMs, lateMs int64
}

type reading struct {
	node     wire.StoreID
	offsetMs int64
}

// Observe takes a fresh reading of a member's wall clock.
func (c *Clock) Observe(now time.Duration, node wire.StoreID, wallMs int64) {
	c.readings = slices.DeleteFunc(c.readings, func(r reading) bool { return r.node == node })
	c.readings = append(c.readings, reading{node, wallMs - now.Milliseconds()})
	slices.SortFunc(c.readings, func(a, b reading) int { return cmp.Compare(a.offsetMs, b.offsetMs) })
	c.earlyMs, c.lateMs = c.readings[(len(c.readings)-1)/2].offsetMs, c.readings[len(c.readings)/2].offsetMs
}

// Pulse takes a member's answer to a heartbeat that was stamped with the owner's time.
func (c *Clock) Pulse(now time.Duration, node wire.StoreID, m wire.Pulse) {
	if trip := now - m.Sent; trip >= 0 && trip <= maxRoundTrip {
		c.Observe(now, node, m.WallMs)
	}
}

// Follow drops the readings of nodes that are not members, as of the next one.
func (c *Clock) Follow(members wire.Membership) {
	c.readings = slices.DeleteFunc(c.readings, func(r reading) bool {
		_, member := members.Acceptor(r.node)
		return !member
	})
}

// EarliestMs returns the cluster time, in milliseconds since 1970, for judging a
// deadline. In doubt it is the earlier one, and LatestMs the later, so that a
// doubt never makes a new transaction look expired.
func (c *Clock) EarliestMs(now time.Duration) int64 { return max(now.Milliseconds()+c.earlyMs, 0) }

// LatestMs returns the cluster time for starting a transaction.
func (c *Clock) LatestMs(now time.Duration) int64 { return max(now.Milliseconds()+c.lateMs, 0) }
