package sim

import (
	"time"

	"github.com/paxoscommit/paxoscommit/ballot"
)

// A fault is a kind of event that strikes from outside.
type fault uint8

const (
	crashNode fault = iota
	crashCluster
	crashApp
	crashResource
	freeze
	partition
	oneWayPartition
	clockJump
	wrongGossip
	impostor
	faultKinds
)

func (w *world) injectFaults() {
	if w.plan.quiet() {
		return
	}
	w.after(w.upTo(2*w.plan.faultEvery), func() {
		if !w.calm {
			w.strike(pick(w.rng, w.plan.faults...))
			w.injectFaults()
		}
	})
}

func (w *world) strike(f fault) {
	n, r, lasts := pick(w.rng, w.nodes...), pick(w.rng, w.resources...), w.anyScale(8*time.Second)
	switch f {
	case crashNode:
		n.crash()
	case crashCluster:
		for _, n := range w.nodes {
			n.crash()
		}
	case crashApp:
		pick(w.rng, w.apps...).crash()
	case crashResource:
		r.crash()
	case freeze:
		p := pick(w.rng, w.processes()...)
		p.frozenUntil = max(p.frozenUntil, w.now+lasts)
		w.struck("%s freezes for %v", p.name, lasts)
	case partition, oneWayPartition:
		side := w.rng.Uint32()
		w.partition(side, f == oneWayPartition, true)
		w.after(lasts, func() { w.partition(side, f == oneWayPartition, false) })
		w.struck("hosts %b are cut off for %v, one way: %v", side&(1<<w.net.hosts-1), lasts, f == oneWayPartition)
	case clockJump:
		n.jump()
		w.struck("%s's clock is off by %d ms", n.name, n.skewMs)
	case wrongGossip:
		n.rumour = ballot.Set(w.rng.Uint32()) & ballot.All(len(w.nodes))
		w.struck("%s's gossip is wrong about %b", n.name, n.rumour)
	default:
		r.impostorUntil = w.now + lasts
		w.struck("another store answers listings for %s for %v", r.name, lasts)
	}
}

func (w *world) struck(format string, args ...any) {
	w.result.Faults++
	w.logf(format, args...)
}

// partition cuts or mends the links from the hosts in side to the others.
func (w *world) partition(side uint32, oneWay, cut bool) {
	for from := range w.net.hosts {
		for to := range w.net.hosts {
			if in, out := side>>from&1 == 1, side>>to&1 == 0; in && out || !oneWay && !in && !out {
				w.net.cut[from][to] = cut
			}
		}
	}
}

// heal ends the faults. A bare majority of the nodes runs, and the others never
// return; nor do some applications. Clocks and gossip stay as wrong as they are.
func (w *world) heal() {
	w.logf("the faults stop")
	w.calm, w.net.cut = true, [maxHosts][maxHosts]bool{}
	if w.plan.quiet() {
		return
	}
	retire := func(p *process) {
		p.retired = true
		p.crash()
	}
	for _, i := range w.rng.Perm(len(w.nodes))[:len(w.nodes)/2] {
		retire(&w.nodes[i].process)
	}
	for _, a := range w.apps {
		if w.chance(300) {
			retire(&a.process)
		}
	}
	for _, p := range w.processes() {
		p.start()
	}
}
