package sim

import (
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/core/locks"
	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/wire"
)

// In some runs the resources show their locks. No statement here really waits, so every wait that
// they show is false, and sessions linger long after their transactions have voted. That is the
// worst that a node can be told, and it must still never end a session of a transaction that
// could yet commit.

const (
	// sessionLasts is how long a resource shows a session that nobody ends.
	sessionLasts = 3 * time.Second
	maxSessions  = 12
	reportEvery  = 300 * time.Millisecond
)

type dbSession struct {
	xid   wire.XID
	since time.Duration
}

// watched returns the resources whose locks the nodes look at.
func (w *world) watched() (names []string) {
	for _, r := range w.public() {
		if w.plan.lockWaits {
			names = append(names, r.name)
		}
	}
	return names
}

func (r *resource) openSession(xid wire.XID) {
	if r.w.plan.lockWaits && len(r.sessions) < maxSessions {
		r.sessions = append(r.sessions, dbSession{xid, r.w.now})
	}
}

// snapshot has each session wait for one that its id picks, so that a wait lasts over several looks.
func (r *resource) snapshot() (s locks.Snapshot) {
	r.sessions = slices.DeleteFunc(r.sessions, func(s dbSession) bool { return r.w.now-s.since > sessionLasts })
	for _, waiter := range r.sessions {
		s.Branches = append(s.Branches, waiter.xid)
		if holder := r.sessions[waiter.xid.Tx.Counter%uint64(len(r.sessions))]; !r.w.calm && holder != waiter {
			s.Waits = append(s.Waits, locks.Wait{Waiter: locks.Session{XID: waiter.xid}, Holder: locks.Session{XID: holder.xid}})
		}
	}
	return s
}

// reportWaits stands in for the applications' reports.
func (n *node) reportWaits() {
	if !n.w.calm {
		n.post(func() { n.replica.Reported(n.w.apps[0].incarnation, locks.Report{Waiting: n.w.watched()}) })
	}
}

// watchLocks tells no victim, so each deadlock that lasts ends in a recovery and an eviction.
func (n *node) watchLocks(out replica.Output) {
	n.w.result.Deadlocks += len(out.Deadlocks)
	for _, l := range out.Looks {
		r := n.urls[l.Resource]
		var s locks.Snapshot
		r.call(&n.process, func() bool {
			if r.works() {
				s = r.snapshot()
			}
			return true
		}, func(ok bool) {
			if !ok {
				s = locks.Snapshot{}
			}
			n.post(func() { n.replica.Looked(l.Resource, s, ok) })
		})
	}
	for _, e := range out.Evictions {
		n.w.oracle.evicted(n, e.XID)
		n.w.result.Evictions++
		r := n.urls[e.Resource]
		r.call(&n.process, func() bool {
			delete(r.working, e.XID)
			r.sessions = slices.DeleteFunc(r.sessions, func(s dbSession) bool { return s.xid == e.XID })
			return true
		}, func(bool) {})
	}
}

// evicted checks that a transaction loses its locks only once its outcome cannot change.
func (o *oracle) evicted(n *node, x wire.XID) {
	h := o.of(x.Tx)
	switch {
	case h.truth().Outcome != wire.Undecided:
	case x.Tx.DeadlineMs() < o.watermarkMs:
		h.doomed = true
	default:
		violate("%s ends a session of %v, which is undecided and may yet commit without its locks", n.name, h.id)
	}
}

// heldUnprepared notes a branch that votes with nothing written. It has nothing to lose, so the
// nodes may take it for finished at any time.
func (o *oracle) heldUnprepared(x wire.XID) {
	h := o.of(x.Tx)
	h.readOnly = append(h.readOnly, x.Branch)
}
