package telemetry

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/txstats"
)

var batchBounds = [...]float64{1, 2, 4, 8, 16, 32, 64, 128, 256, 512, 1024, 2048, 4096, 8192}

// Counters are a node's totals since it started. They are safe for concurrent use,
// and the commit path pays for them once a round.
type Counters struct {
	Syncs, Records, Received, Sent, Recoveries atomic.Int64
	Deadlocks, Abandoned                       atomic.Int64
	Transactions                               txstats.Counter

	mu    sync.Mutex
	syncs syncs
}

type syncs struct {
	durations txstats.Histogram
	batches   [len(batchBounds) + 1]uint64
	records   int // the sum of the batches
}

// Synced counts one synced commit to the store.
func (c *Counters) Synced(took time.Duration, records int) {
	c.Syncs.Add(1)
	i, _ := slices.BinarySearch(batchBounds[:], float64(records))
	c.mu.Lock()
	defer c.mu.Unlock()
	c.syncs.durations.Observe(took)
	c.syncs.batches[i]++
	c.syncs.records += records
}

func (c *Counters) readSyncs() syncs {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.syncs
}

// Totals are what one node has counted since it started. Each transaction is counted
// on one node only, so the sum over the nodes is the cluster's.
type Totals struct {
	Committed uint64            `json:"committed"`
	Aborted   uint64            `json:"aborted"`
	Unknown   uint64            `json:"unknown"`
	Commit    txstats.Histogram `json:"commit"` // as applications and HTTP callers saw it
	Sync      txstats.Histogram `json:"sync"`
}

// Totals returns the totals so far.
func (c *Counters) Totals() Totals {
	counts := c.Transactions.Read()
	byOutcome := make(map[string]uint64)
	for e, count := range counts.Endings {
		byOutcome[txstats.Ending(e).Outcome()] += count
	}
	return Totals{byOutcome["committed"], byOutcome["aborted"], byOutcome["unknown"], counts.Commits, c.readSyncs().durations}
}

// Add returns the totals of both.
func (t Totals) Add(u Totals) Totals {
	return Totals{t.Committed + u.Committed, t.Aborted + u.Aborted, t.Unknown + u.Unknown, t.Commit.Add(u.Commit), t.Sync.Add(u.Sync)}
}

// Sub returns what one node has counted since its earlier totals. If one has fallen,
// the node has restarted, and that is all of t.
func (t Totals) Sub(earlier Totals) Totals {
	if t.Committed < earlier.Committed || t.Aborted < earlier.Aborted || t.Unknown < earlier.Unknown || t.Sync.Count() < earlier.Sync.Count() {
		return t
	}
	return Totals{
		t.Committed - earlier.Committed, t.Aborted - earlier.Aborted, t.Unknown - earlier.Unknown,
		t.Commit.Sub(earlier.Commit), t.Sync.Sub(earlier.Sync),
	}
}
