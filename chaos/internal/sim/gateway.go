package sim

import (
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/wire"
)

// register plays an HTTP caller. It begins at this gateway, prepares its branches
// itself, and asks for the commit. It may also ask other gateways, too early or far
// too late, or vanish.
func (a *app) register() {
	w, roster := a.w, a.w.drawBranches(a.w.public(), 1)
	t := a.newTransaction(a.session.Register(a.clock(), w.drawTimeout(), roster), a.rest)
	w.result.Transactions++
	t.hold(roster)
	t.awaitBriefly(func(ready bool) {
		if !ready || t.txn.Decision() != wire.Undecided || t.txn.Forgotten() {
			t.end()
			return
		}
		for range 2 {
			if other := pick(w.rng, w.apps[w.plan.apps:]...); w.mishap(w.plan.cancel) {
				other.after(w.anyScale(8*time.Second), func() { other.request(t.txn.ID(), w.chance(200), nil) })
			}
		}
		t.forEach(t.prepare, func() {
			if w.mishap(w.plan.cancel / 4) {
				t.end()
				return
			}
			t.busy--
			a.request(t.txn.ID(), false, a.rest)
		})
	})
}

// awaitBriefly waits until the Txn is ready, or drops it.
func (t *transaction) awaitBriefly(then func(ready bool)) {
	over := false
	end := func(ready bool) {
		if !over {
			over = true
			t.session.Drop(t.txn)
			delete(t.waiting, t.txn)
			then(ready)
		}
	}
	t.waiting[t.txn] = func() { end(true) }
	t.after(3*time.Second, func() { end(false) })
	t.flush()
}

// request serves a commit or an abort. It believes the resources, not the caller.
func (a *app) request(id wire.TxID, abort bool, then func()) {
	t := a.newTransaction(a.session.Survey(a.clock(), id), then)
	t.awaitBriefly(func(ready bool) {
		survey := t.txn
		if !ready || survey.Forgotten() {
			t.report(wire.Undecided)
			t.end()
			return
		}
		t.txn = a.session.Resume(a.clock(), survey)
		if t.hold(survey.Roster()); t.txn.Decision() != wire.Undecided {
			t.apply()
			return
		}
		t.forEach(t.confirm, func() {
			if abort || t.refused || len(t.own) == 0 {
				t.askRecovery()
			} else {
				t.vote()
			}
		})
	})
}

func (t *transaction) confirm(i int, done func()) {
	r := t.holders[i]
	r.call(&t.process, func() bool { return slices.Contains(r.prepared, t.xid(i)) }, func(ok bool) {
		t.refused = t.refused || !ok
		done()
	})
}
