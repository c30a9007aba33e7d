// Package txstats counts how transactions end. No node sees one that aborts before it
// votes, nor how long its application waits, so whoever runs a transaction counts it
// and sends the counts to one node. The SDK links this package, so it stays light.
package txstats

import (
	"math"
	"sync"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/pack"
)

// Topic marks the out-of-band message (wire.Aside) whose body is an encoded Counts. Nodes of
// every version know it by this text.
const Topic = "tally"

// An Ending is an outcome and its reason. The numbers are sent, so new ones go last.
type Ending uint8

// The endings.
const (
	Committed Ending = iota
	AbortedByApplication
	AbortedByResource
	AbortedByDeadline
	AbortedUnavailable
	AbortedByRecovery
	UnknownUnavailable
	UnknownInterrupted
	AbortedByDeadlock
	endings
)

var labels = [endings]struct{ outcome, reason string }{
	Committed:            {"committed", "none"},
	AbortedByApplication: {"aborted", "application"},
	AbortedByResource:    {"aborted", "resource"},
	AbortedByDeadline:    {"aborted", "deadline"},
	AbortedUnavailable:   {"aborted", "unavailable"},
	AbortedByRecovery:    {"aborted", "recovery"},
	UnknownUnavailable:   {"unknown", "unavailable"},
	UnknownInterrupted:   {"unknown", "interrupted"},
	AbortedByDeadlock:    {"aborted", "deadlock"},
}

// Outcome returns "committed", "aborted" or "unknown".
func (e Ending) Outcome() string { return labels[e].outcome }

// Reason returns one word for the cause.
func (e Ending) Reason() string { return labels[e].reason }

// A Counts counts transactions by their Ending, and times the commits.
type Counts struct {
	Endings [endings]uint64
	Commits Histogram
}

const (
	// maxCount bounds each count in one message, so that no sum overflows.
	maxCount = math.MaxUint32
	// maxEndings allows for endings that later versions add. Decode drops those.
	maxEndings = 64
)

// Encode returns the body of an out-of-band message.
func (t Counts) Encode() []byte {
	var w pack.Writer
	w.Reset(nil)
	w.Array(3)
	pack.WriteList(&w, t.Endings[:], (*pack.Writer).Uint)
	pack.WriteList(&w, t.Commits.Buckets[:], (*pack.Writer).Uint)
	w.Uint(uint64(math.Round(t.Commits.SumSeconds * 1e6)))
	return w.Output()
}

// Decode is the inverse of Encode.
func Decode(body []byte) (t Counts, err error) {
	var r pack.Reader
	r.Reset(body)
	extra := r.Struct(3)
	count := func(r *pack.Reader) uint64 { return r.Uint(maxCount) }
	copy(t.Endings[:], pack.ReadList(&r, maxEndings, count))
	copy(t.Commits.Buckets[:], pack.ReadList(&r, len(t.Commits.Buckets), count))
	t.Commits.SumSeconds = float64(r.Uint(math.MaxInt64)) / 1e6
	r.Skip(extra)
	if timed := t.Commits.Count(); timed != t.Endings[Committed] {
		r.Failf("%d commits have %d durations", t.Endings[Committed], timed)
	}
	return t, r.Finish()
}

// A Counter is a Counts that is safe for concurrent use.
type Counter struct {
	mu     sync.Mutex
	counts Counts
}

// Count counts one transaction. took matters only if it committed.
func (c *Counter) Count(e Ending, took time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.counts.Endings[e]++
	if e == Committed {
		c.counts.Commits.Observe(took)
	}
}

// Add counts all that t has.
func (c *Counter) Add(t Counts) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for e, count := range t.Endings {
		c.counts.Endings[e] += count
	}
	c.counts.Commits = c.counts.Commits.Add(t.Commits)
}

// Read returns the counts.
func (c *Counter) Read() Counts {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.counts
}

// Take returns the counts, and starts again from zero.
func (c *Counter) Take() Counts {
	c.mu.Lock()
	defer c.mu.Unlock()
	taken := c.counts
	c.counts = Counts{}
	return taken
}
