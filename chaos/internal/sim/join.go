package sim

import (
	"time"

	"github.com/paxoscommit/paxoscommit/wire"
)

// invite has a service join, and goes on with the branches in its receipt. Without
// one it goes on all the same, or tries again, and any branch is left off the roster.
func (t *transaction) invite(others []wire.Member, then func(others []wire.Member)) {
	w, service, answered := t.w, pick(t.w.rng, t.w.apps[:t.w.plan.apps]...), false
	answer := func(receipt []wire.Member) {
		if answered {
			return
		}
		answered = true
		others = append(others, receipt...)
		if len(others) < 4 && w.chance(300) {
			t.invite(others, then)
		} else {
			then(others)
		}
	}
	t.txn.Share()
	t.after(callTimeout, func() { answer(nil) })
	life := t.life
	service.after(w.flightTime(w.plan.stray), func() {
		service.join(t.txn.ID(), func(receipt []wire.Member) {
			if t.life == life && !w.mishap(w.plan.stray) {
				t.after(w.flightTime(0), func() { answer(receipt) })
			}
		})
	})
}

// join prepares unasked, and votes. The receipt may leave although the vote does not.
func (a *app) join(id wire.TxID, reply func([]wire.Member)) {
	if !a.session.CanCommit(a.clock()) {
		return
	}
	t := a.newTransaction(a.session.Join(a.clock(), id), nil)
	t.hold(a.drawBranches(a.w.resources, wire.Instance(a.w.rng.Uint64()>>1|1<<32)))
	t.forEach(t.prepare, func() {
		t.checkTerms()
		t.txn.SetRoster(t.own)
		if !t.refused {
			reply(t.own)
			t.after(t.w.upTo(time.Millisecond), t.vote)
			return
		}
		for i := range t.own {
			t.w.oracle.withdrew(t.xid(i))
		}
		t.giveUp()
	})
}
