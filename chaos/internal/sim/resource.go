package sim

import (
	"fmt"
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// callTimeout is how long a caller waits for a resource.
const callTimeout = time.Second

// A resource is a database as far as commit goes.
type resource struct {
	process
	store    wire.StoreID
	working  map[wire.XID]bool
	prepared []wire.XID
	foreign  wire.XID // another cluster's branch, which stays prepared for ever
	// Until then, its name leads the nodes to another, empty store.
	impostorUntil time.Duration
}

func newResource(w *world, i int) *resource {
	r := &resource{store: wire.StoreID(100 + i), working: make(map[wire.XID]bool)}
	if w.plan.clones {
		r.store = 100
	}
	r.foreign = wire.XID{Tx: wire.TxID{Cluster: w.founding.Cluster ^ 1, Epoch: 1, Caller: wire.CallerSDK, Initiator: 1}, Branch: 1}
	r.process = w.newProcess(fmt.Sprint("db", i+1), func() {}, func() { clear(r.working) })
	return r
}

// call runs do in the resource and gives its result to answer, once. A caller
// that times out gets false, whether or not do has run or is yet to.
func (r *resource) call(from *process, do func() bool, answer func(ok bool)) {
	w, life, answered := r.w, from.life, false
	once := func(ok bool) {
		if !answered {
			answered = true
			answer(ok)
		}
	}
	from.after(callTimeout, func() { once(false) })
	if w.net.cut[from.host][r.host] || w.mishap(w.plan.badCall/3) {
		return
	}
	r.after(w.flightTime(w.plan.badCall/3), func() {
		ok := do()
		if from.life == life && !w.net.cut[r.host][from.host] && !w.mishap(w.plan.badCall/3) {
			from.after(w.flightTime(w.plan.badCall/3), func() { once(ok) })
		}
	})
}

func (r *resource) prepare(xid wire.XID) bool {
	ok := r.working[xid] && !r.w.mishap(r.w.plan.noVote)
	delete(r.working, xid)
	if ok {
		r.prepared = append(r.prepared, xid)
		r.w.oracle.prepared(xid)
	}
	if r.w.trace != nil {
		r.w.logf("%s prepares %v: %v", r.name, xid, ok)
	}
	return ok
}

// finish reports whether the branch was prepared.
func (r *resource) finish(who string, xid wire.XID, outcome wire.Outcome) bool {
	if xid == r.foreign {
		violate("invariant 9: %s touched another cluster's branch", who)
	}
	i := slices.Index(r.prepared, xid)
	if i < 0 {
		return false
	}
	if r.w.trace != nil {
		r.w.logf("%s has %s finish %v: %v", who, r.name, xid, outcome)
	}
	r.prepared = slices.Delete(r.prepared, i, i+1)
	r.w.oracle.finished(who, xid, outcome)
	return true
}

func (r *resource) listFor(p *process, answer func(listing rm.Listing, ok bool)) {
	var listing rm.Listing
	r.call(p, func() bool { listing = r.list(); return true }, func(ok bool) { answer(listing, ok) })
}

// public returns the resources that the nodes can reach.
func (w *world) public() []*resource {
	if w.plan.private {
		return w.resources[:len(w.resources)-1]
	}
	return w.resources
}

func (r *resource) list() rm.Listing {
	if r.w.now < r.impostorUntil {
		return rm.Listing{Store: r.store + 100, Complete: true}
	}
	l := rm.Listing{Store: r.store, Branches: append(slices.Clone(r.prepared), r.foreign), Complete: true}
	if r.w.mishap(r.w.plan.badCall) {
		l.Branches, l.Complete = l.Branches[:len(l.Branches)/2], false
	}
	return l
}
