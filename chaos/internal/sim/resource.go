package sim

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/core/sweep"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// callTimeout is how long a caller waits for a resource.
const callTimeout = time.Second

// A resource is a database as far as commit goes, with the driver that reaches it.
type resource struct {
	process
	working  map[wire.XID]*server
	sessions []dbSession
	foreign  wire.XID // another cluster's branch, which stays prepared for ever
	// Until then, its name leads the nodes to another, empty store.
	impostorUntil time.Duration

	primary      *server
	runs         uint64
	stalledUntil time.Duration // the primary's standby receives nothing before this
	// The hosts in misled reach the former primary until misledUntil.
	former      *server
	misled      uint32
	misledUntil time.Duration
}

func newResource(w *world, i int) *resource {
	r := &resource{primary: newServer(wire.StoreID(100+i), 0), working: make(map[wire.XID]*server)}
	if w.plan.clones {
		r.primary.store = 100
	}
	if w.plan.terms {
		r.primary.term = 1
	}
	r.foreign = wire.XID{Tx: wire.TxID{Cluster: w.founding.Cluster ^ 1, Epoch: 1, Caller: wire.CallerSDK, Initiator: 1}, Branch: 1}
	r.process = w.newProcess(fmt.Sprint("db", i+1), r.boots, func() { clear(r.working) })
	return r
}

// boots may forget where the earlier terms ended, as PostgreSQL does.
func (r *resource) boots() {
	r.newRun()
	if r.w.plan.terms && r.w.mishap(200) {
		r.primary.ancestors = nil
	}
}

func (r *resource) newRun() {
	r.runs++
	r.primary.run = r.runs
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

// prepare fills in the member's serial and origin. It fails, with the branch prepared,
// if the standby does not acknowledge.
func (r *resource) prepare(xid wire.XID, m *wire.Member) bool {
	s := r.working[xid]
	delete(r.working, xid)
	ok := s != nil && !r.w.mishap(r.w.plan.noVote)
	if ok {
		s.append(entry{xid, worked})
		serial := uint64(len(s.log))
		s.append(entry{xid, prepared})
		m.Origin = (wire.Origin{Term: s.term, Position: serial + 1})
		if s.term != 0 {
			m.Serial, m.Origin.Position = serial, serial
		}
		r.w.oracle.prepared(r, xid)
		ok = r.replicate(s)
	}
	if r.w.trace != nil {
		r.w.logf("%s prepares %v at %v: %v", r.name, xid, m.Origin, ok)
	}
	return ok
}

// errCall is the loss of a call or of its answer, or a wait for the standby that was cancelled.
var errCall = errors.New("the call failed")

func (r *resource) finish(by *process, xid wire.XID, outcome wire.Outcome) error {
	if xid == r.foreign {
		violate("invariant 9: %s touched another cluster's branch", by.name)
	}
	s := r.serverFor(by)
	if !s.holds(xid) {
		return rm.ErrNotPrepared
	}
	if r.w.trace != nil {
		r.w.logf("%s has %s finish %v: %v (on the primary: %v)", by.name, r.name, xid, outcome, s == r.primary)
	}
	if outcome == wire.Committed {
		s.append(entry{xid, committed})
	} else {
		s.append(entry{xid, rolledBack})
	}
	// A rollback on a former primary changes nothing that anybody will read.
	if s == r.primary || outcome == wire.Committed {
		r.w.oracle.finished(by.name, xid, outcome)
	}
	if !r.replicate(s) {
		return errCall
	}
	return nil
}

func (r *resource) finishFor(p *process, xid wire.XID, outcome wire.Outcome, answer func(error)) {
	var err error
	r.call(p, func() bool { err = r.finish(p, xid, outcome); return true }, func(answered bool) {
		if !answered {
			err = errCall
		}
		answer(err)
	})
}

// listFor answers a request as package listing does.
func (r *resource) listFor(p *process, req sweep.Request, answer func(result sweep.Result, ok bool)) {
	var result sweep.Result
	r.call(p, func() bool {
		s := r.serverFor(p)
		result = sweep.Result{Listing: r.list(s), Outcomes: make(map[uint64]wire.Outcome)}
		for _, serial := range req.Serials {
			result.Outcomes[serial] = s.outcomeOf(serial)
		}
		if req.Confirm {
			result.Tentative = false
		}
		return !req.Confirm || r.replicate(s)
	}, func(ok bool) { answer(result, ok) })
}

// public returns the resources that the nodes can reach.
func (w *world) public() []*resource {
	if w.plan.private {
		return w.resources[:len(w.resources)-1]
	}
	return w.resources
}

func (w *world) resource(name string) *resource {
	return w.resources[slices.IndexFunc(w.resources, func(r *resource) bool { return r.name == name })]
}

func (r *resource) list(s *server) rm.Listing {
	if r.w.now < r.impostorUntil {
		return rm.Listing{Store: s.store + 100, Complete: true}
	}
	l := rm.Listing{
		Store: s.store, Branches: append(slices.Clone(s.prepared), r.foreign), Complete: true,
		Tentative: r.w.plan.replication == synchronous,
		History:   rm.History{Run: s.run, Term: s.term, Position: uint64(len(s.log)), Ancestors: s.ancestors},
	}
	if r.w.mishap(r.w.plan.badCall) {
		l.Branches, l.Complete = l.Branches[:len(l.Branches)/2], false
	}
	return l
}
