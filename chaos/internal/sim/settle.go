package sim

import (
	"fmt"
	"slices"
	"time"
)

const (
	// settleLimit is how long the healed cluster gets for each thing that it must do.
	settleLimit = 2 * time.Minute
	// requestLife outlasts a request for a change, on the slowest clock.
	requestLife = 13 * time.Second
)

// settle runs the second phase. The faults stop, but clocks and gossip stay as
// wrong as they are.
func (w *world) settle() {
	w.logf("the faults stop")
	w.calm, w.net.cut = true, [maxHosts][maxHosts]bool{}
	if w.plan.spares > 0 {
		w.startAll()
		w.await("the change of membership does not end", w.changing)
	}
	everyMember := w.thinOut()
	w.startAll()
	// Late messages and late prepares must have landed before quiet means anything.
	w.runUntil(w.now + longestDelay)
	for _, r := range w.resources {
		w.runUntil(max(w.now, r.misledUntil+longestDelay))
	}
	w.await("AC5", func() string {
		w.closeCases()
		return w.unfinished()
	})
	wrongClocks := slices.Contains(w.plan.faults, clockJump) || slices.Contains(w.plan.faults, everyClockJumps)
	if everyMember && !wrongClocks && w.plan.retention < time.Minute {
		w.await("forgetting stalls", w.remembered)
	}
	w.oracle.audit()
	w.result.Changes = len(w.oracle.epochs) - 1
	for _, h := range w.oracle.all {
		if h.id.DeadlineMs() < w.oracle.watermarkMs {
			w.result.Forgotten++
		}
	}
}

func (w *world) startAll() {
	for _, p := range w.processes() {
		p.start()
	}
}

func (w *world) await(rule string, pending func() string) {
	limit := w.now + settleLimit
	for why := pending(); why != ""; why = pending() {
		if w.now >= limit {
			violate("%s: %v after the faults stopped, %s", rule, settleLimit, why)
		}
		w.runUntil(w.now + 250*time.Millisecond)
	}
}

func (w *world) members() (members []*node) {
	for _, m := range w.oracle.members().Nodes {
		members = append(members, w.node(m.Store))
	}
	return members
}

// thinOut stops for good some applications, the nodes that are not members and,
// most times, all but a bare majority of those that are.
func (w *world) thinOut() (everyMember bool) {
	members := w.members()
	for _, n := range w.nodes {
		if !slices.Contains(members, n) {
			n.retire()
		}
	}
	if w.plan.quiet() {
		return true
	}
	for _, a := range w.apps[1:] { // somebody must be left who can reach a private resource
		if w.chance(300) {
			a.retire()
		}
	}
	if !w.plan.private && w.chance(300) {
		w.apps[0].retire()
	}
	sound := slices.DeleteFunc(slices.Clone(members), func(n *node) bool { return n == w.lost })
	if w.chance(750) {
		w.rng.Shuffle(len(sound), func(i, j int) { sound[i], sound[j] = sound[j], sound[i] })
		for _, n := range sound[len(members)/2+1:] {
			n.retire()
		}
		sound = sound[:len(members)/2+1]
	}
	return len(sound) == len(members)
}

// changing says why the nodes that are not members cannot be stopped yet, if so.
func (w *world) changing() string {
	members, caughtUp := w.members(), 0
	for _, n := range members {
		if s := n.disk.state; s.Members.Epoch == w.oracle.members().Epoch && n != w.lost {
			if s.Next.Nodes != nil {
				return n.name + " has accepted a next membership"
			} else if s.CaughtUp {
				caughtUp++
			}
		}
	}
	switch {
	case 2*caughtUp <= len(members):
		return fmt.Sprintf("%d of %d members have caught up", caughtUp, len(members))
	case slices.ContainsFunc(w.nodes, func(n *node) bool { return n.up && n.asked > 0 }):
		return "a node has yet to read a request"
	case w.requestedAt > 0 && w.now < w.requestedAt+requestLife:
		return "a request may be open"
	}
	return ""
}

// unfinished names something that remains to be done, if anything does.
func (w *world) unfinished() string {
	for _, a := range w.apps {
		if a.up && a.busy > 0 {
			return a.name + " is still in a transaction"
		}
	}
	for _, r := range w.resources {
		if s := r.primary; len(s.prepared) > 0 {
			return fmt.Sprintf("%s still holds %v prepared", r.name, s.prepared[0])
		}
	}
	for _, n := range w.nodes {
		if !n.up {
			continue
		}
		if live := n.disk.live(); n.oldCopy {
			return n.name + " still runs on an old copy of its store"
		} else if len(live) > 0 {
			return fmt.Sprintf("%s still has %d transactions open, such as %v", n.name, len(live), live[0].Tx)
		} else if s := n.disk.state; !s.CaughtUp || s.Members.Epoch != w.oracle.members().Epoch {
			return n.name + " has not caught up"
		}
	}
	return ""
}

func (w *world) remembered() string {
	for _, n := range w.members() {
		n.disk.collect()
		if len(n.disk.keys) > 0 {
			return fmt.Sprintf("%s still has %d records", n.name, len(n.disk.keys))
		}
	}
	return ""
}
