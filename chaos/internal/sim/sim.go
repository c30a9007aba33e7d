// Package sim runs a whole cluster in one thread, on virtual time, with the
// network, the disks, the clocks and the faults all drawn from one seed. The
// nodes are internal/core/replica and the applications internal/core/session, unchanged.
//
// A run has two phases. In the first, transactions meet faults. In the second the
// faults stop, only a majority of the nodes is healed, and every branch must
// finish. The oracle checks every message, disk write and resource call in both.
package sim

import (
	"fmt"
	"hash"
	"hash/fnv"
	"io"
	"math/rand/v2"
	"time"

	"github.com/paxoscommit/paxoscommit/wire"
)

// A Result describes one run.
type Result struct {
	Nodes        int
	Transactions int
	// What the applications were told. The rest died before they were told anything.
	Committed, Aborted, Unknown int
	Recovered                   int // decisions that a node established
	Forgotten                   int // transactions below the watermark at the end
	Changes                     int // of membership
	Failovers                   int
	Closed                      int // cases that were left to the operator
	Deadlocks, Evictions        int
	Salvaged                    Salvaged
	Faults                      int
	Events                      int
	Digest                      uint64 // of every message and its time of arrival
	Violation                   string // empty if there was none
}

type world struct {
	queue
	rng      *rand.Rand
	plan     plan
	founding wire.Membership
	net      network
	oracle   oracle

	nodes     []*node
	apps      []*app
	resources []*resource

	requestedAt time.Duration // of the last change
	lost        *node         // the one whose disk has failed, if any

	calm   bool // the second phase has begun
	result Result
	digest hash.Hash64
	trace  io.Writer
}

// Run runs the simulation of a seed. If trace is not nil, it gets a line for
// everything that happens.
func Run(seed uint64, trace io.Writer) (result Result) {
	w := &world{rng: rand.New(rand.NewPCG(seed, 0)), digest: fnv.New64a(), trace: trace}
	w.plan = drawPlan(w.rng)
	w.plan.lockWaits = !w.plan.quiet() && seed%4 == 1
	w.logf("seed %d: %+v", seed, w.plan)
	defer func() {
		// Violations panic, as do the production code's own assertions.
		if v := recover(); v != nil {
			w.result.Violation = fmt.Sprintf("at %v: %v", w.now, v)
		}
		w.result.Nodes, w.result.Events, w.result.Digest = w.plan.nodes, int(w.fired), w.digest.Sum64()
		result = w.result
	}()

	w.build()
	w.injectFaults()
	w.operate()
	w.salvageRepeatedly(rand.New(rand.NewPCG(seed, 1)))
	w.runUntil(w.plan.duration)
	w.settle()
	return
}

func (w *world) build() {
	var founders []wire.Node
	for i := range w.plan.nodes {
		founders = append(founders, wire.Node{Name: fmt.Sprint("n", i+1), Store: wire.StoreID(i + 1)})
	}
	w.founding = wire.FirstMembership(founders)
	w.oracle = newOracle(w.founding)
	for i := range w.plan.resources {
		w.resources = append(w.resources, newResource(w, i))
	}
	for i := range w.plan.nodes + w.plan.spares {
		w.nodes = append(w.nodes, newNode(w, i))
	}
	for i := range w.plan.apps + w.plan.gateways {
		w.apps = append(w.apps, newApp(w, i))
	}
	for _, p := range w.processes() {
		p.start()
	}
}

func violate(format string, args ...any) { panic(fmt.Sprintf(format, args...)) }

func (w *world) logf(format string, args ...any) {
	if w.trace != nil {
		fmt.Fprintf(w.trace, "%11.6f %s\n", w.now.Seconds(), fmt.Sprintf(format, args...))
	}
}

// chance is true with the given probability, in thousandths.
func (w *world) chance(perMille int) bool { return perMille > 0 && w.rng.IntN(1000) < perMille }

// mishap is a chance that ends with the first phase.
func (w *world) mishap(perMille int) bool { return !w.calm && w.chance(perMille) }

// upTo draws a time that is evenly spread below limit.
func (w *world) upTo(limit time.Duration) time.Duration {
	return time.Duration(w.rng.Int64N(int64(limit)))
}

// anyScale draws a time below limit, as often a thousandth of it as a half.
func (w *world) anyScale(limit time.Duration) time.Duration { return w.upTo(limit >> w.rng.IntN(11)) }

func pick[T any](rng *rand.Rand, choices ...T) T { return choices[rng.IntN(len(choices))] }
