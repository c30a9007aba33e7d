package sim

import (
	"math/rand/v2"
	"time"
)

// longestDelay bounds how late a message or a call to a resource can land.
const longestDelay = 4 * time.Second

// A plan is what a seed decides before the run. Rates are in thousandths. Each
// kind of fault is left out of many runs, so that the others get to go deep.
type plan struct {
	nodes, apps, resources int
	workers                int // transactions at once in each application
	duration               time.Duration
	pause                  time.Duration // the most between a worker's transactions

	latency, syncTime time.Duration
	clones            bool // the resources are copies of one server, and share its store id
	replication       replication
	terms             bool // the resources count terms and give serials

	retention time.Duration
	gateways  int  // further applications, which serve HTTP callers
	joins     int  // a transaction has another application join it
	private   bool // only the applications can reach the last resource
	spares    int  // nodes that wait to be added; without any, the membership stays
	least     int  // the fewest members that an operator leaves

	loss, repeat, delay int // of messages
	noVote              int // a resource refuses to prepare
	badCall             int // a call to a resource is lost or late, or loses its reply
	cancel              int // an application stops waiting for the outcome
	stray               int // a join comes late, or its receipt is lost
	sudden              int // a process crashes in the middle of a step

	lockWaits bool // the resources show their locks, and some branches only read
	// noNotices loses every Notice, as a link to a node of protocol version 1 does. Notices spread
	// outcomes early, and so would hide a fault in a rule that has to hold without them.
	noNotices bool

	faults     []fault
	faultEvery time.Duration
}

// quiet reports whether nothing at all goes wrong, so that AC4 applies.
func (p plan) quiet() bool { return p.faults == nil }

func drawPlan(rng *rand.Rand) plan {
	ms := time.Millisecond
	p := plan{
		nodes:     pick(rng, 1, 3, 3, 3, 5, 5),
		apps:      1 + rng.IntN(3),
		resources: 2 + rng.IntN(2),
		workers:   1 + rng.IntN(8),
		duration:  time.Duration(4+rng.IntN(12)) * time.Second,
		pause:     pick(rng, 50*ms, 200*ms, 500*ms),
		latency:   pick(rng, ms/5, 2*ms, 20*ms),
		syncTime:  pick(rng, ms/2, 5*ms, 30*ms),
	}
	p.clones = rng.IntN(4) == 0
	p.retention = pick(rng, 100*ms, 100*ms, time.Second, time.Hour)
	p.gateways, p.joins, p.private = pick(rng, 0, 0, 2), pick(rng, 0, 100, 700), rng.IntN(5) == 0
	p.spares, p.least = pick(rng, 0, 0, 0, 2, 4), pick(rng, 1, min(p.nodes, 3))
	p.replication, p.terms = pick(rng, noStandby, synchronous, synchronous, asynchronous), rng.IntN(3) > 0
	if rng.IntN(20) == 0 {
		return p
	}
	rate := func(most int) int { return pick(rng, 0, rng.IntN(most/10+1), rng.IntN(most+1)) }
	p.loss, p.repeat, p.delay = rate(300), rate(200), rate(300)
	p.noVote, p.badCall, p.cancel, p.stray, p.sudden = rate(100), rate(200), rate(500), rate(400), rate(50)
	if rng.IntN(20) == 0 {
		p.syncTime = 500 * ms
	}
	p.faultEvery = pick(rng, 100*ms, 500*ms, 2000*ms)
	p.faults = []fault{fault(rng.IntN(int(faultKinds)))}
	for f := range faultKinds {
		if rng.IntN(2) == 0 {
			p.faults = append(p.faults, f)
		}
	}
	// These take no draw of their own, so that the seeds that once failed keep their plans.
	if p.workers%3 == 0 {
		p.faults = append(p.faults, reconfigure)
	}
	p.noNotices = p.workers%4 == 0
	return p
}
