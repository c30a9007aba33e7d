package sim

import (
	"time"

	"github.com/paxoscommit/paxoscommit/wire"
)

// A replication is how a run's resources are replicated.
type replication uint8

const (
	noStandby replication = iota
	// synchronous loses nothing that was acknowledged.
	synchronous
	// asynchronous loses the end of the log in a failover. That splits transactions,
	// which the nodes must report, and must never do by themselves.
	asynchronous
)

// replicate lets the standby catch up with a server, and reports whether a wait for
// the synchronous standbys would now end. A wait that would not is cancelled, and what
// was written stays on that server alone.
func (r *resource) replicate(s *server) (acknowledged bool) {
	w := r.w
	following := s == r.primary && (w.calm || w.now >= r.stalledUntil)
	if following {
		s.replicated = len(s.log)
	}
	return following || w.plan.replication != synchronous
}

// stall stops the standby. One that is asynchronous may stop in the middle of a branch.
func (r *resource) stall(lasts time.Duration) {
	if s := r.primary; r.w.plan.replication == asynchronous {
		s.replicated = max(s.replicated-r.w.rng.IntN(4), 0)
	}
	r.stalledUntil = r.w.now + lasts
	r.w.struck("%s's standby stalls for %v", r.name, lasts)
}

// failOver promotes the standby. Either the primary has crashed, and the resource is
// down for a while, or it keeps answering some of its callers.
func (r *resource) failOver(lasts time.Duration) {
	w := r.w
	r.former, r.primary, r.stalledUntil = r.primary, r.primary.promoted(), 0
	r.newRun()
	w.result.Failovers++
	if w.chance(500) {
		everyNode := uint32(1<<len(w.nodes)-1) << w.nodes[0].host
		r.misled, r.misledUntil = pick(w.rng, everyNode, w.rng.Uint32()), w.now+pick(w.rng, lasts, 8*time.Second)
		w.struck("%s fails over, and hosts %b reach the old primary for %v", r.name, r.misled&(1<<w.net.hosts-1), r.misledUntil-w.now)
		return
	}
	r.misledUntil = 0
	w.logf("%s fails over", r.name)
	r.crash()
}

// revive restarts the server with a finished branch prepared again, as a restore or
// MariaDB's lost commit does.
func (r *resource) revive() {
	s := r.primary
	if len(s.log) == 0 {
		return
	}
	if xid := pick(r.w.rng, s.log...).xid; s.outcomes[xid] != wire.Undecided {
		r.w.logf("%s has %v prepared again", r.name, xid)
		h := r.w.oracle.of(xid.Tx)
		h.disturbed = true
		if h.done(xid.Branch) {
			h.closed = append(h.closed, xid.Branch)
		}
		s.append(entry{xid, prepared})
		s.replicated = len(s.log)
		r.newRun()
		r.crash()
	}
}

// serverFor returns the server that a process's connections lead to.
func (r *resource) serverFor(p *process) *server {
	if r.w.now < r.misledUntil && r.misled>>p.host&1 == 1 {
		return r.former
	}
	return r.primary
}

// safelyCommitted reports whether a branch's commit would survive any failover that
// the run's replication promises to survive.
func (r *resource) safelyCommitted(xid wire.XID) bool {
	s := r.primary
	return r.w.plan.replication != synchronous || (s.outcomes[xid] == wire.Committed && s.endedAt[xid] <= s.replicated)
}
