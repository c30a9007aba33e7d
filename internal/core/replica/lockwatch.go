package replica

import (
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/core/locks"
	"github.com/paxoscommit/paxoscommit/wire"
)

// The sweeps see only prepared branches. To see the locks of unprepared work, a node looks at a
// database's sessions and at who waits for whom. This file decides when it looks, and
// victims.go what comes of a look.
//
// A look costs the database a query, so there is none without a reason:
//
//   - An application reports a statement that is taking long.
//   - HTTP callers, who report nothing, have transactions open that could be waiting for another.
//   - An application has been found gone. The node may also have missed that, if it has just
//     started or has been unable to reach the database.
//   - The last look showed a session that has since passed its deadline, or whose application is gone.

const (
	// backupTurn is how long a reason must last, for each live node before this one, until this
	// node looks too. One node is enough while it can reach the resource, and MariaDB shows
	// nothing new to several that look often.
	backupTurn = time.Second
	// The first live node tells the others, every leadEvery while it looks, which resources it can
	// see. One that has no others to add then puts its own looks off, but for at most maxDeferral.
	leadEvery   = 300 * time.Millisecond
	maxDeferral = 5 * time.Second
	// maxRest bounds the pause after a look that has found no cycle. It is otherwise as long
	// as the look took, which bounds the load that many applications' reports can cause.
	maxRest = 20 * time.Millisecond
	// After a look has failed the next waits for failedRest, and so many follow with no new reason.
	failedRest    = time.Second
	failedRetries = 3
	// An HTTP caller may be waiting once its transaction is callerAge old. Its resources are
	// then looked at every callerEvery.
	callerAge   = 50 * time.Millisecond
	callerEvery = 80 * time.Millisecond
	// reportLasts is how long after a report its statement is taken to be waiting still.
	reportLasts = 250 * time.Millisecond
	// maxReporters bounds the applications whose branches are kept. The oldest make way.
	maxReporters = 4096
	// reportedPast is how long after its deadline a reported branch is kept.
	reportedPast = time.Minute
)

// A Look asks for the locks of the endpoint whose number is Resource.
type Look struct {
	Resource int
	Branches []wire.XID // those to look for, if the database's sessions do not name their own
}

// A lockWatch is what a node knows of the locks in its resources.
type lockWatch struct {
	graph     *locks.Graph
	resources []watched // one for each endpoint
	reporters []*reporter
	callers   []*txn // the HTTP callers' transactions that were open at the last review
	victims   victims

	waitingUntil time.Duration // until then, some application is known to be waiting
	leadAt       time.Duration // when this node next tells the others that it looks
	quietUntil   time.Duration // until then, the first node is known to look
	callersAt    time.Duration // when HTTP callers next give a reason to look
}

// watched is the state of the looks at one resource.
type watched struct {
	able      bool // it is of a kind that shows its locks
	wanted    bool
	lookAt    time.Duration // when to look, if wanted
	restUntil time.Duration
	failures  int
	down      bool // the sweep's last listing has failed

	looking bool
	beganAt time.Duration
	began   locks.Moment

	last      locks.Snapshot
	lookedAt  time.Duration // when the last look ended; zero if there has been none
	sessions  []wire.XID    // this cluster's in last, less those whose eviction has been ordered
	lingering []wire.XID    // the branches that a look has shown, and none since has shown to have ended
}

// A reporter is an application that has reported branches.
type reporter struct {
	id       wire.Incarnation
	branches []locks.Branch
}

func newLockWatch(cluster wire.Tag) lockWatch {
	return lockWatch{graph: locks.NewGraph(cluster, nil), victims: newVictims()}
}

// lookBy has a resource looked at no later than the given time, unless it is resting.
func (w *watched) lookBy(at time.Duration) {
	if w.able && (!w.wanted || at < w.lookAt) {
		w.wanted, w.lookAt = true, at
	}
}

// wantLook has a resource looked at after the delay, and after the nodes before this one have
// had their turns.
func (r *Replica) wantLook(resource int, delay time.Duration) {
	r.locks.resources[resource].lookBy(r.now + delay + r.rank()*backupTurn)
}

func (r *Replica) wantLookAt(name string) {
	for i := range r.endpointsOf(name) {
		r.wantLook(i, 0)
	}
}

func (r *Replica) wantLooksEverywhere() {
	for i := range r.locks.resources {
		r.wantLook(i, 0)
	}
}

// Reported takes an application's report.
func (r *Replica) Reported(from wire.Incarnation, m locks.Report) {
	w := &r.locks
	for _, name := range m.Waiting {
		w.waitingUntil = r.now + reportLasts
		r.wantLookAt(name)
	}
	i := slices.IndexFunc(w.reporters, func(p *reporter) bool { return p.id == from })
	if i < 0 {
		if len(m.Branches) == 0 {
			return
		}
		w.reporters = appendBounded(w.reporters, &reporter{id: from}, maxReporters)
		i = len(w.reporters) - 1
	}
	p := w.reporters[i]
	if m.All {
		p.branches = p.branches[:0]
	}
	p.branches = append(p.branches, m.Branches...)
	p.branches = slices.Delete(p.branches, 0, max(len(p.branches)-locks.MaxBranches, 0))
}

// expireReports drops the branches of applications that never reported their end.
func (r *Replica) expireReports() {
	oldestMs := r.clock.EarliestMs(r.now) - reportedPast.Milliseconds()
	r.locks.reporters = slices.DeleteFunc(r.locks.reporters, func(p *reporter) bool {
		p.branches = slices.DeleteFunc(p.branches, func(b locks.Branch) bool { return b.XID.Tx.DeadlineMs() < oldestMs })
		return len(p.branches) == 0
	})
}

// watchCallers looks on behalf of HTTP callers. One that is alone can be in a deadlock only
// within one database, which that database breaks.
func (r *Replica) watchCallers() {
	w := &r.locks
	if r.now < w.callersAt {
		return
	}
	old := slices.DeleteFunc(slices.Clone(w.callers), func(t *txn) bool { return r.now-t.loadedAt < callerAge })
	if len(old) == 0 || (len(old) == 1 && r.now >= w.waitingUntil) {
		return
	}
	w.callersAt = r.now + callerEvery
	for _, t := range old {
		for _, m := range t.Roster() {
			r.wantLookAt(m.Resource)
		}
	}
}

// startLooks asks for the looks that are due.
func (r *Replica) startLooks() {
	for i := range r.locks.resources {
		w, e := &r.locks.resources[i], &r.endpoints[i]
		// The first node may not have the database of an endpoint that is retiring here.
		deferred := r.now < min(r.locks.quietUntil, w.lookAt+maxDeferral) && r.rank() > 0 && e.phase == Active
		if w.wanted && !w.looking && !deferred && e.phase != Pending && r.now >= max(w.lookAt, w.restUntil) {
			w.wanted, w.looking = false, true
			w.beganAt, w.began = r.now, r.locks.graph.Now()
			r.out.Looks = append(r.out.Looks, Look{e.id, r.expectedBranches(i)})
		}
	}
}

// expectedBranches returns the unprepared branches that a resource may have. If there are too
// many, it leaves out those of applications that are out of sight, most of which have exited.
func (r *Replica) expectedBranches(resource int) (xids []wire.XID) {
	name, added := r.cfg.Resources[resource], make(map[wire.XID]bool)
	add := func(in string, xid wire.XID) {
		if in == name && !added[xid] && len(xids) < locks.MaxBranches {
			added[xid] = true
			xids = append(xids, xid)
		}
	}
	for _, xid := range r.locks.resources[resource].lingering {
		add(name, xid)
	}
	for _, t := range r.locks.callers {
		for _, m := range t.Roster() {
			add(m.Resource, wire.XID{Tx: t.Tx, Branch: m.Branch})
		}
	}
	for _, inSight := range []bool{true, false} {
		for _, p := range r.locks.reporters {
			if r.detector.sees(r.now, p.id) != inSight {
				continue
			}
			for _, b := range p.branches {
				add(b.Resource, b.XID)
			}
		}
	}
	return xids
}

// noteListing has the looks resume when a resource is back, if they have failed meanwhile.
func (r *Replica) noteListing(resource int, ok bool) {
	w := &r.locks.resources[resource]
	if ok && w.down && w.failures > 0 {
		r.wantLook(resource, 0)
	}
	w.down = !ok
}

// Looked takes the result of a Look. If the look has failed, the snapshot holds what it could
// find all the same.
func (r *Replica) Looked(id int, s locks.Snapshot, ok bool) {
	resource := r.indexOf(id)
	if resource < 0 {
		return
	}
	w := &r.locks.resources[resource]
	w.looking, w.last, w.lookedAt = false, s, r.now
	w.sessions = slices.DeleteFunc(slices.Clone(s.Branches), func(x wire.XID) bool { return !r.serves(x.Tx) })
	if ok || len(s.Branches) > 0 {
		w.lingering = s.Branches
	}
	r.locks.graph.Looked(resource, w.began, s.Waits)
	if ok {
		w.failures = 0
		w.restUntil = r.now + min(r.now-w.beganAt, maxRest)
	} else {
		w.failures++
		w.restUntil = r.now + failedRest
		if w.failures <= failedRetries {
			w.lookBy(r.now)
		}
	}
	if r.Serving() {
		r.breakDeadlocks()
		r.findAbandoned(resource)
		r.announceLooks()
	}
}

func (r *Replica) announceLooks() {
	if r.rank() > 0 || r.now < r.locks.leadAt {
		return
	}
	r.locks.leadAt = r.now + leadEvery
	for i, w := range r.locks.resources {
		if w.able && w.failures == 0 && r.endpoints[i].phase == Active {
			r.out.Looking = append(r.out.Looking, r.cfg.Resources[i])
		}
	}
}

// PeerLooks takes a peer's Output.Looking.
func (r *Replica) PeerLooks(resources []string) {
	for i, w := range r.locks.resources {
		if w.able && r.endpoints[i].phase == Active && !slices.Contains(resources, r.cfg.Resources[i]) {
			return
		}
	}
	r.locks.quietUntil = r.now + backupTurn
}

// LockWaits is who waited for whom in a resource, at a node's last look.
type LockWaits struct {
	Resource string
	Looked   bool          // there has been a look
	Age      time.Duration // since it ended
	Links    []locks.Link  // those that concern the cluster's transactions
}

// maxLinks bounds the Links of all resources together.
const maxLinks = 1000

// LockWaits returns the last look at each resource that shows its locks, and asks for another.
// Only the first live node answers.
func (r *Replica) LockWaits() (all []LockWaits) {
	if !r.Serving() || r.rank() > 0 {
		return nil
	}
	r.wantLooksEverywhere()
	left := maxLinks
	for _, i := range r.shown() {
		w := &r.locks.resources[i]
		if !w.able {
			continue
		}
		links := slices.DeleteFunc(r.locks.graph.Links(i, w.last), func(l locks.Link) bool { return !l.Waiter.IsTx() && !l.Holder.IsTx() })
		links = links[:min(len(links), left)]
		left -= len(links)
		all = append(all, LockWaits{r.cfg.Resources[i], w.lookedAt != 0, r.now - w.lookedAt, links})
	}
	return all
}
