package branchset

import (
	"sync"
	"time"
)

const (
	// maxLinger bounds how long a vote is held back, and none is for less than minLinger.
	minLinger = 500 * time.Microsecond
	maxLinger = 8 * time.Millisecond
	// minCrowd is how many transactions must usually be finishing at once. With fewer, the
	// others may all be waiting for the locks of the one whose vote would be held back.
	minCrowd = 4
	// quickestFor is how long the quickest finish counts as the time without a queue.
	quickestFor = 10 * time.Second
	// smoothing is the weight of all earlier samples against a new one.
	smoothing = 16
)

// A Pacer says how long a vote may wait for others, so that they share a write to the network
// and a sync at whoever stores them.
//
// The wait costs nothing while the databases are the bottleneck, since the transaction would
// only queue there instead. So it is as long as finishing a transaction now spends in queues.
// Finishing is the measure because it never waits for a lock. A lone client, one hot row and
// databases that keep up all give zero. The zero Pacer is ready, and safe for concurrent use.
type Pacer struct {
	mu        sync.Mutex
	finishing int
	crowd     float64       // the average of finishing
	usual     time.Duration // the average time to finish
	// quickest holds the least time to finish since rotatedAt, and in the period before.
	quickest  [2]time.Duration
	rotatedAt time.Time
}

// Linger returns how long a vote that is ready now may be held back.
func (p *Pacer) Linger() time.Duration {
	p.mu.Lock()
	defer p.mu.Unlock()
	queued := p.usual - min(p.quickest[0], p.quickest[1])
	if p.crowd < minCrowd || queued < minLinger {
		return 0
	}
	return min(queued, maxLinger)
}

func (p *Pacer) beginFinish() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.finishing++
	p.crowd += (float64(p.finishing) - p.crowd) / smoothing
}

func (p *Pacer) endFinish(began, now time.Time) {
	took := now.Sub(began)
	p.mu.Lock()
	defer p.mu.Unlock()
	p.finishing--
	// One finish that has stalled must not slow the many that follow it.
	p.usual += (min(took, p.usual+maxLinger) - p.usual) / smoothing
	switch {
	case p.rotatedAt.IsZero():
		p.quickest, p.rotatedAt = [2]time.Duration{took, took}, now
	case now.Sub(p.rotatedAt) > quickestFor:
		p.quickest, p.rotatedAt = [2]time.Duration{took, p.quickest[0]}, now
	default:
		p.quickest[0] = min(p.quickest[0], took)
	}
}
