package sim

import (
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/core/replica"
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
	everyClockJumps
	fullDisk
	lostDisk
	oldCopy
	stallStandby
	failOver
	reviveBranch
	giveUp
	faultKinds
	// reconfigure is not drawn with the others; see drawPlan.
	reconfigure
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
		n.rumour = w.rng.Uint32()
		w.struck("%s's gossip is wrong about %b", n.name, n.rumour)
	case everyClockJumps:
		n.jump()
		for _, other := range w.nodes {
			other.skewMs = n.skewMs
			w.after(lasts, func() { other.skewMs = 0 })
		}
		w.struck("every clock is off by %d ms for %v", n.skewMs, lasts)
	case fullDisk:
		n.after(0, func() { n.post(func() { n.replica.SetDiskLow(true) }) })
		n.after(lasts, func() { n.post(func() { n.replica.SetDiskLow(false) }) })
		w.struck("%s's disk is nearly full for %v", n.name, lasts)
	case lostDisk:
		if w.lost == nil && w.plan.least >= 3 {
			w.lost = n
			n.retire()
			w.struck("%s is lost for good", n.name)
		}
	case oldCopy:
		w.restore(n)
	case stallStandby, failOver:
		w.strikeStandby(r, f, lasts)
	case reviveBranch:
		r.revive()
	case giveUp:
		w.giveUp(n)
	case reconfigure:
		w.reconfigure(n)
	default:
		r.impostorUntil = w.now + lasts
		w.struck("another store answers listings for %s for %v", r.name, lasts)
	}
}

// strikeStandby often ends a stall with a failover, since that is what loses writes.
func (w *world) strikeStandby(r *resource, f fault, lasts time.Duration) {
	switch {
	case w.plan.replication == noStandby:
	case f == failOver:
		r.failOver(lasts)
	default:
		r.stall(lasts)
		if slices.Contains(w.plan.faults, failOver) && w.chance(500) {
			w.after(w.upTo(lasts+1), func() {
				if !w.calm {
					r.failOver(w.anyScale(8 * time.Second))
				}
			})
		}
	}
}

func (w *world) struck(format string, args ...any) {
	w.result.Faults++
	w.logf(format, args...)
}

// partition cuts or heals the links from the hosts in side to the others.
func (w *world) partition(side uint32, oneWay, cut bool) {
	for from := range w.net.hosts {
		for to := range w.net.hosts {
			if in, out := side>>from&1 == 1, side>>to&1 == 0; (in && out) || (!oneWay && !in && !out) {
				w.net.cut[from][to] = cut
			}
		}
	}
}

// restore backs a disk up, or brings the backup back once every peer has stored a
// higher write counter. Short of that nobody can tell, and the protocol is not safe.
func (w *world) restore(n *node) {
	if n.backup == nil {
		n.backup = n.disk.copy()
		return
	}
	knows := func(p replica.PeerCounter) bool { return p.Store == n.store && p.Writes > n.backup.writes }
	unaware := func(peer *node) bool { return peer != n && !slices.ContainsFunc(peer.disk.state.Peers, knows) }
	if w.lost == nil && w.plan.nodes >= 3 && w.plan.spares == 0 && !slices.ContainsFunc(w.nodes, unaware) {
		n.crash()
		w.lost, n.disk, n.oldCopy = n, n.backup, true
		w.struck("%s's disk is replaced by an old copy", n.name)
	}
}
