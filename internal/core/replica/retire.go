package replica

import (
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A retiring endpoint is dropped as soon as a later one is known to sweep the same database.
// Otherwise it must be drained, in this order, since a branch moves from each stage to the next:
//
//  1. A grace passes, in which the applications hear that the database is no longer announced.
//     They then prepare nothing more in it, and the prepares that were under way end.
//  2. A look shows no session of a transaction from before that. This is for the callers that
//     do not hear, as over HTTP.
//  3. A complete listing that began after the look, and that the standbys hold too, shows none
//     of the cluster's branches, and no open transaction waits for the database.
//
// Another endpoint may serve new transactions from the same database, as after a rename. Those
// would never let the last stage end, so it leaves them to that endpoint.

const (
	// retireGrace is long enough for an application to hear or to find itself cut off, and then
	// for a call to end.
	retireGrace = silenceLimit + limit.ResourceCall
	// giveUpAfter is how long an endpoint is kept that cannot be listed, if nothing is known to
	// be in doubt there.
	giveUpAfter = limit.Timeout
	// goneAfter is how long a URL must fail before another server with its database's identity is
	// taken for the same one, since restarted. Until then that may be a copy, and the fault a
	// passing one.
	goneAfter = time.Minute
)

// A Hold is why a retiring endpoint cannot be dropped yet.
type Hold uint8

// The holds.
const (
	HoldGrace       Hold = iota // its last transactions may still arrive, or it is yet to be listed again
	HoldWork                    // a transaction is still at work in the database
	HoldDoubt                   // a branch is prepared, or a transaction waits for one
	HoldUnreachable             // it cannot be listed
)

// A Drop is why an endpoint has been dropped.
type Drop uint8

// The drops.
const (
	DropUnused     Drop = iota // it was still pending
	DropSuperseded             // a later endpoint sweeps its database
	DropDrained                // nothing is in doubt in its database
	DropUnchecked              // it cannot be listed, and nothing is known to be in doubt there
)

// A Dropped is an endpoint that the replica asks nothing more of. The owner closes it.
type Dropped struct {
	Resource int
	Why      Drop
}

// A retirement is the progress of a retiring endpoint.
type retirement struct {
	retiredAt time.Duration
	hold      Hold
	// cutoffMs is the cluster's time at the end of the grace, and zero until then.
	cutoffMs int64
	// idleAt is when the database was found to have no more work that could prepare, and zero
	// until then.
	idleAt time.Duration
}

func (r *Replica) retire(i int) {
	e := &r.endpoints[i]
	e.phase, e.retiredAt = Retiring, r.now
	r.sweeps[i].Hurry()
	r.out.EndpointsChanged = true
}

// reviewRetiring drops the endpoints that are needed no longer.
func (r *Replica) reviewRetiring() {
	for i := len(r.endpoints) - 1; i >= 0; i-- {
		if r.endpoints[i].phase != Retiring {
			continue
		}
		if next := r.successor(i); next >= 0 {
			r.handOver(i, next)
		} else if r.Serving() && r.state.CaughtUp {
			r.drain(i)
		}
	}
}

// successor returns the index of a later endpoint that supersedes a retiring one, or -1. It may
// have retired too, and is then drained for both.
func (r *Replica) successor(old int) int {
	for i := range r.endpointsOf(r.cfg.Resources[old]) {
		if i > old && r.reachable(i) && r.supersedes(i, old) {
			return i
		}
	}
	return -1
}

// supersedes reports whether an endpoint sweeps all that a retiring one could.
func (r *Replica) supersedes(next, old int) bool {
	e := r.endpoints[old]
	// The old URL is tried once more, to see whether it leads to a server of its own.
	if !e.listed || e.triedAt <= e.retiredAt || !r.leadsTo(next, r.sweeps[old].Last().Store) {
		return false
	}
	return r.speaksFor(next, old) || (r.gone(old) && !r.lastHeld(old, r.stillWaits))
}

// speaksFor reports whether, of two endpoints that have listed one database, the first is known to
// lead to the other's server, or to one that has taken its place.
func (r *Replica) speaksFor(i, other int) bool {
	is, was := r.sweeps[i].Last(), r.sweeps[other].Last()
	failedOver := is.Store != was.Store || is.History.Term > was.History.Term
	sameServer := is.History.Run == was.History.Run && is.History.Run != 0
	return failedOver || sameServer
}

// gone reports whether an endpoint's listings have failed for longer than a passing fault lasts.
func (r *Replica) gone(i int) bool {
	return r.endpoints[i].triedAt >= r.endpoints[i].listedAt+goneAfter
}

// lastHeld reports whether an endpoint's last listing showed a branch that matches, and that no
// operator has dismissed.
func (r *Replica) lastHeld(i int, matches func(wire.XID) bool) bool {
	for xid := range r.sweeps[i].Held() {
		if matches(xid) {
			return true
		}
	}
	return false
}

// stillWaits reports whether a branch is of an open transaction, and not known to be finished.
func (r *Replica) stillWaits(xid wire.XID) bool {
	t := r.table.byID[xid.Tx]
	return t != nil && !t.Closed() && !r.forgotten(t.Tx) && !slices.Contains(t.Finished, xid.Branch)
}

// handOver drops an endpoint, and leaves its checks for heuristic outcomes to its successor.
func (r *Replica) handOver(old, next int) {
	for _, f := range r.followed[old] {
		r.follow(next, f)
	}
	if r.audits[next].replaced.Store == 0 {
		r.audits[next] = r.audits[old]
	}
	r.dropRetired(old, DropSuperseded)
}

// drain moves an endpoint through the three stages, and drops it after the last.
func (r *Replica) drain(i int) {
	e, s := &r.endpoints[i], r.sweeps[i]
	if r.now < e.retiredAt+retireGrace {
		return
	}
	if e.cutoffMs == 0 {
		e.cutoffMs = r.clock.LatestMs(r.now)
	}
	if !r.reachable(i) {
		r.holdUnreachable(i)
		return
	}
	if e.idleAt == 0 && r.idle(i) {
		e.idleAt = r.now
	}
	auditing := r.audits[i].replaced.Store != 0
	switch {
	case r.holdsBranches(i) || r.awaited(i):
		e.hold = HoldDoubt
	case e.idleAt == 0 && r.atWork(i):
		e.hold = HoldWork
	case e.idleAt == 0 || auditing || !s.ShowsAll(e.idleAt):
		e.hold = HoldGrace
	default:
		r.dropRetired(i, DropDrained)
	}
}

// holdsBranches reports whether the last listing showed a branch that keeps a retiring endpoint.
// One of a new transaction does not, while it is healthy and an active endpoint of any resource
// lists the same server.
func (r *Replica) holdsBranches(i int) bool {
	own, shared := r.sweeps[i].Last(), false
	for other, e := range r.endpoints {
		l := r.sweeps[other].Last()
		shared = shared || (e.phase == Active && r.reachable(other) && l.Store == own.Store && l.History.Run == own.History.Run)
	}
	for xid, held := range r.sweeps[i].Held() {
		if !shared || held > doubtAfter || xid.Tx.StartMs <= r.endpoints[i].cutoffMs {
			return true
		}
	}
	return false
}

// holdUnreachable keeps an endpoint that cannot be listed. One that never could be, such as a
// mistyped URL, is kept only while a transaction waits for it.
func (r *Replica) holdUnreachable(i int) {
	e := &r.endpoints[i]
	e.hold = HoldUnreachable
	if e.triedAt <= e.retiredAt || (e.listed && r.now < max(e.retiredAt, e.listedAt)+giveUpAfter) || r.awaited(i) {
		return
	}
	for _, held := range r.sweeps[i].Held() {
		if held > doubtAfter {
			return
		}
	}
	r.dropRetired(i, DropUnchecked)
}

// idle reports whether a look since the grace has shown no work that could still prepare, and
// asks for another if not. Where locks cannot be seen, the grace has to do.
func (r *Replica) idle(i int) bool {
	w := &r.locks.resources[i]
	if !w.able {
		return true
	}
	fresh := !w.looking && w.beganAt >= r.endpoints[i].retiredAt+retireGrace
	if fresh && !r.atWork(i) && (w.failures == 0 || w.failures > failedRetries) {
		return true
	}
	w.lookBy(r.now)
	return false
}

// atWork reports whether the last look has shown a transaction from before the end of the grace.
// Later ones may belong to another resource on the same server.
func (r *Replica) atWork(i int) bool {
	return slices.ContainsFunc(r.locks.resources[i].last.Branches, func(x wire.XID) bool {
		return x.Tx.Cluster == r.state.Members.Cluster && x.Tx.StartMs <= r.endpoints[i].cutoffMs
	})
}

// awaited reports whether an open transaction has a branch that this endpoint may be needed for.
func (r *Replica) awaited(i int) bool {
	name := r.cfg.Resources[i]
	active := r.inPhase(name, Active)
	needs := func(t *txn, m wire.Member) bool {
		if r.endpoints[i].listed {
			leftToActive := t.Tx.StartMs > r.endpoints[i].cutoffMs && active >= 0 && r.leadsTo(active, m.Store)
			return r.leadsTo(i, m.Store) && !leftToActive
		}
		// It might lead to any database that no other endpoint does.
		other := r.endpointFor(m)
		return other < 0 || !r.leadsTo(other, m.Store)
	}
	return slices.ContainsFunc(r.table.order, func(t *txn) bool {
		return !t.Closed() && !r.forgotten(t.Tx) &&
			slices.ContainsFunc(t.Roster(), func(m wire.Member) bool { return t.waitsFor(m, name) && needs(t, m) })
	})
}

// dropRetired drops an endpoint. The count of damage belongs to the resource, so it stays with
// another endpoint if there is one. The archive ends with the last, if that has been drained.
func (r *Replica) dropRetired(i int, why Drop) {
	name := r.cfg.Resources[i]
	damaged := r.sweeps[i].Status(name).Damaged
	r.dropEndpoint(i, why)
	if other := slices.Index(r.cfg.Resources, name); other >= 0 {
		r.sweeps[other].Damaged(damaged)
		return
	}
	kept := slices.ContainsFunc(r.kept, func(k keptResource) bool { return k.Resource == name })
	if why == DropDrained && !kept {
		r.state.Archives = slices.DeleteFunc(slices.Clone(r.state.Archives), func(a Archive) bool { return a.Resource == name })
		r.unsaved = true
	}
}
