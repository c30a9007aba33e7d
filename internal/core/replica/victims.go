package replica

import (
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/core/locks"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A victim is a transaction whose unprepared work must end, because it is in a deadlock or its
// application has abandoned it.
//
// A live application is only told, since it can abort by itself at less cost. Otherwise the
// node has the transaction decided, and ends its sessions only after that. So a false alarm can
// only abort a transaction that is undecided, and never takes the locks of one that the nodes
// then commit.

const (
	// victimGrace is how long a victim gets to end, before a cycle through it counts again.
	victimGrace = 100 * time.Millisecond
	// victimLasts is how long a node remembers a victim. It remembers at most maxVictims.
	victimLasts = 5 * time.Second
	maxVictims  = 4096
	// goneEvery is how often to look whether somebody waits for an application that is gone.
	goneEvery = 250 * time.Millisecond
	// deadlineGrace is how long after the deadline a live application gets to end its own work.
	deadlineGrace = 500 * time.Millisecond
)

// An Eviction orders the end of a branch's session, at the endpoint whose number is
// Resource. The branch's transaction is decided, or forgotten.
type Eviction struct {
	Resource int
	XID      wire.XID
}

// A Deadlock is one that the node has just found, and the applications to tell of it.
type Deadlock struct {
	locks.Deadlock
	Tell []wire.Incarnation
}

type victim struct {
	id         wire.TxID
	at         time.Duration // when it was told, or its eviction began
	graceOver  locks.Moment  // zero until victimGrace has passed since then
	deadlocked bool
	evicting   bool
	decided    bool
}

type victims struct {
	byID  map[wire.TxID]*victim
	order []*victim // ranging over the map would not be repeatable
}

func newVictims() victims { return victims{byID: make(map[wire.TxID]*victim)} }

// note returns a transaction's entry, with its grace begun anew, or nil if there is no room.
func (vs *victims) note(now time.Duration, id wire.TxID) *victim {
	v := vs.byID[id]
	if v == nil {
		if len(vs.order) == maxVictims {
			return nil
		}
		v = &victim{id: id}
		vs.byID[id] = v
		vs.order = append(vs.order, v)
	}
	v.at, v.graceOver = now, 0
	return v
}

// victimPolicy is the replica's [locks.Policy].
type victimPolicy struct{ *Replica }

func (p victimPolicy) Ending(id wire.TxID, lookBegan locks.Moment) bool {
	v := p.locks.victims.byID[id]
	return v != nil && (v.graceOver == 0 || lookBegan < v.graceOver)
}

func (p victimPolicy) Doomed(id wire.TxID) bool {
	t := p.table.byID[id]
	return p.locks.victims.byID[id] != nil || (t != nil && !t.undecided())
}

// breakDeadlocks acts on the cycles in the graph as it is now.
func (r *Replica) breakDeadlocks() {
	confirmed, lookAgain := r.locks.graph.Deadlocks(victimPolicy{r})
	for _, i := range lookAgain {
		w := &r.locks.resources[i]
		if w.failures == 0 {
			w.restUntil = 0
		}
		w.lookBy(r.now)
	}
	for _, d := range confirmed {
		id := d.Victim
		if !r.serves(id) {
			continue
		}
		told := r.locks.victims.byID[id] != nil
		if !told {
			v := r.locks.victims.note(r.now, id)
			if v == nil {
				continue
			}
			v.deadlocked = true
			r.out.Deadlocks = append(r.out.Deadlocks, Deadlock{d, r.applicationsOf(id)})
		}
		if told || id.Caller == wire.CallerHTTP {
			r.evict(id)
		}
	}
}

// A joiner is a service that has reported a branch of another's transaction.
type joiner struct {
	id wire.Incarnation
	locks.Branch
}

func (r *Replica) joiners() map[wire.TxID][]joiner {
	joiners := make(map[wire.TxID][]joiner)
	for _, p := range r.locks.reporters {
		for _, b := range p.branches {
			if id := b.XID.Tx; p.id != id.Initiator {
				joiners[id] = append(joiners[id], joiner{p.id, b})
			}
		}
	}
	return joiners
}

// applicationsOf returns those that are known to run a transaction.
func (r *Replica) applicationsOf(id wire.TxID) (all []wire.Incarnation) {
	if id.Caller == wire.CallerHTTP {
		return nil
	}
	all = append(all, id.Initiator)
	for _, j := range r.joiners()[id] {
		if !slices.Contains(all, j.id) {
			all = append(all, j.id)
		}
	}
	return all
}

// goneOwner returns the application that is gone, if a session's work depends on one: the
// initiator, or the service whose branch it is. The transaction may do without any other service.
func (r *Replica) goneOwner(resource int, xid wire.XID, joiners []joiner) wire.Incarnation {
	if !r.serves(xid.Tx) {
		return 0
	}
	if r.InitiatorGone(xid.Tx) {
		return initiatorOf(xid.Tx)
	}
	for _, j := range joiners {
		mayBeItsOwn := j.XID == xid || (xid.Branch == 0 && j.Resource == r.cfg.Resources[resource])
		if mayBeItsOwn && r.detector.gone(r.now, j.id) {
			return j.id
		}
	}
	return 0
}

// findAbandoned goes through the sessions that a look has shown. It evicts those that are past
// their deadline, and those of an application that is gone if somebody else waits for them.
// One that blocks nobody is left alone, since its application may only be paused.
func (r *Replica) findAbandoned(resource int) {
	w, joiners := &r.locks.resources[resource], r.joiners()
	goneOwner := func(xid wire.XID) wire.Incarnation { return r.goneOwner(resource, xid, joiners[xid.Tx]) }
	blocking := make(map[wire.TxID]bool)
	for _, wait := range w.last.Waits {
		// A holder that could be one of several counts, or nothing would free its locks.
		for _, holder := range append([]locks.Session{wait.Holder}, wait.OneOf...) {
			if owner := goneOwner(holder.XID); owner != 0 && owner != goneOwner(wait.Waiter.XID) {
				blocking[holder.XID.Tx] = true
			}
		}
	}
	nowMs := max(r.clock.EarliestMs(r.now), r.state.FenceMs)
	for _, xid := range w.sessions {
		id := xid.Tx
		gone := goneOwner(xid) != 0
		left := time.Duration(min(id.DeadlineMs()-nowMs, int64(id.TimeoutMs))) * time.Millisecond
		if !gone {
			left += deadlineGrace
		}
		switch v := r.locks.victims.byID[id]; {
		case v != nil && v.evicting:
			r.wantLook(resource, backupTurn) // in case the eviction fails
		case left <= 0 || blocking[id]:
			if r.evict(id) {
				r.out.Abandoned = append(r.out.Abandoned, id)
			}
			r.wantLook(resource, backupTurn)
		case gone:
			r.wantLook(resource, min(left, goneEvery))
		default:
			r.wantLook(resource, left)
		}
	}
}

// evict has a transaction decided, and its sessions ended in every resource. It reports false
// if there are too many victims already.
func (r *Replica) evict(id wire.TxID) bool {
	v := r.locks.victims.note(r.now, id)
	if v == nil {
		return false
	}
	v.evicting = true
	for i := range r.locks.resources {
		r.locks.resources[i].lookBy(r.now)
	}
	return true
}

// reviewVictims moves each victim on, and orders the evictions that have become safe.
func (r *Replica) reviewVictims() {
	vs := &r.locks.victims
	someDecided := false
	vs.order = slices.DeleteFunc(vs.order, func(v *victim) bool {
		if r.now-v.at >= victimLasts {
			delete(vs.byID, v.id)
			return true
		}
		if v.graceOver == 0 && r.now-v.at >= victimGrace {
			v.graceOver = r.locks.graph.Now()
		}
		if v.evicting && !v.decided {
			v.decided = r.haveDecided(v.id)
		}
		someDecided = someDecided || v.decided
		return false
	})
	if !someDecided {
		return
	}
	for i := range r.locks.resources {
		w := &r.locks.resources[i]
		w.sessions = slices.DeleteFunc(w.sessions, func(xid wire.XID) bool {
			v := vs.byID[xid.Tx]
			if v == nil || !v.decided {
				return false
			}
			r.out.Evictions = append(r.out.Evictions, Eviction{r.endpoints[i].id, xid})
			return true
		})
	}
}

// haveDecided reports whether a transaction's outcome can no longer change. If it can, the
// node starts a recovery.
func (r *Replica) haveDecided(id wire.TxID) bool {
	if !r.serves(id) {
		return false
	}
	if r.forgotten(id) {
		return true
	}
	t := r.table.load(r.now, id)
	if !t.undecided() || t.Closed() {
		return true
	}
	t.holdsLocks = true
	r.startRecovery(t, 0)
	return false
}
