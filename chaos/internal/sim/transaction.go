package sim

import (
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/core/session"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A transaction is one party's part. It takes the steps of client.Tx.Commit, as events.
type transaction struct {
	*app
	txn      *session.Txn
	own      []wire.Member
	holders  []*resource // of own
	refused  bool        // a resource has not said that it prepared
	applying bool
	then     func() // what its worker does next
}

func (a *app) newTransaction(txn *session.Txn, then func()) *transaction {
	a.busy++
	return &transaction{app: a, txn: txn, then: then}
}

func (w *world) drawTimeout() time.Duration {
	if w.plan.quiet() {
		return 5 * time.Second
	}
	return pick(w.rng, 5*time.Second, time.Millisecond+w.anyScale(8*time.Second))
}

// drawBranches picks some of the resources, and numbers their branches from first.
func (a *app) drawBranches(among []*resource, first wire.Instance) (members []wire.Member) {
	for _, i := range a.w.rng.Perm(len(among))[:1+a.w.rng.IntN(len(among))] {
		r := among[i]
		members = append(members, wire.Member{Branch: first + wire.Instance(len(members)), Resource: r.name, Store: r.serverFor(&a.process).store})
	}
	return members
}

func (t *transaction) hold(members []wire.Member) {
	t.own = slices.Clone(members)
	for _, m := range members {
		t.holders = append(t.holders, t.w.resource(m.Resource))
	}
}

func (t *transaction) xid(i int) wire.XID { return wire.XID{Tx: t.txn.ID(), Branch: t.own[i].Branch} }

func (a *app) begin() {
	t := a.newTransaction(a.session.Begin(a.clock(), a.w.drawTimeout()), a.rest)
	a.w.result.Transactions++
	t.hold(a.drawBranches(a.w.resources, 1))
	if a.w.plan.lockWaits && len(t.own) == 1 && a.w.chance(200) {
		t.commitDirectly()
		return
	}
	commit := func(others []wire.Member) {
		t.forEach(t.prepare, func() {
			t.checkTerms()
			t.txn.SetRoster(t.own, others...)
			if t.refused {
				t.w.oracle.gaveUp(t.txn.ID())
				t.giveUp()
			} else {
				t.vote()
			}
		})
	}
	if a.w.chance(a.w.plan.joins) {
		t.invite(nil, commit)
	} else {
		commit(nil)
	}
}

// commitDirectly commits in one phase. Its session lingers, so the nodes may come to abort it.
func (t *transaction) commitDirectly() {
	t.txn.AllowDirectCommit()
	t.holders[0].openSession(t.xid(0))
	t.w.oracle.of(t.txn.ID()).direct = true
	t.w.result.Committed++
	t.end()
}

// forEach starts a step on every branch, and goes on when all have ended it.
func (t *transaction) forEach(step func(i int, done func()), then func()) {
	left := len(t.holders)
	if left == 0 {
		then()
	}
	for i := range t.holders {
		if !t.survives() {
			return
		}
		step(i, func() {
			left--
			if left == 0 {
				then()
			}
		})
	}
}

func (t *transaction) prepare(i int, done func()) {
	r, m := t.holders[i], t.own[i]
	r.openSession(t.xid(i))
	if t.w.plan.lockWaits && t.txn.ID().Caller == wire.CallerSDK && t.w.chance(200) {
		t.w.oracle.heldUnprepared(t.xid(i))
		t.after(t.w.flightTime(0), done)
		return
	}
	if r.up {
		r.working[t.xid(i)] = r.serverFor(&t.process)
		m.Store = r.working[t.xid(i)].store
	}
	r.call(&t.process, func() bool { return r.prepare(t.xid(i), &m) }, func(ok bool) {
		t.refused = t.refused || !ok
		if ok {
			t.own[i] = m
		}
		done()
	})
}

func (t *transaction) checkTerms() { t.refused = t.refused || t.session.CheckTerms(t.own) != nil }

func (t *transaction) giveUp() {
	t.session.Abandon(t.clock(), t.txn)
	t.flush()
	if t.up {
		t.apply()
	}
}

func (t *transaction) vote() {
	t.waiting[t.txn] = t.apply
	t.session.Commit(t.clock(), t.txn)
	t.flush()
	timeout := max(t.txn.Deadline()-t.clock(), 0)
	if t.w.mishap(t.w.plan.cancel) {
		timeout = t.w.anyScale(100 * time.Millisecond)
	}
	t.after(timeout, t.askRecovery)
}

func (t *transaction) askRecovery() {
	if !t.applying {
		t.waiting[t.txn] = t.apply
		t.session.Abandon(t.clock(), t.txn)
		t.flush()
		t.after(t.w.anyScale(time.Second), t.apply)
	}
}

func (t *transaction) apply() {
	if t.applying {
		return
	}
	t.applying = true
	t.report(t.txn.Decision())
	acknowledged := make([]bool, len(t.holders))
	t.forEach(func(i int, done func()) {
		r, outcome := t.holders[i], t.txn.Outcome(i)
		if outcome == wire.Undecided {
			done()
			return
		}
		r.finishFor(&t.process, t.xid(i), outcome, func(err error) {
			acknowledged[i] = err == nil || slices.Contains(t.w.oracle.of(t.txn.ID()).readOnly, t.own[i].Branch)
			done()
		})
	}, func() {
		t.session.End(t.clock(), t.txn, func(i int) bool { return acknowledged[i] })
		t.flush()
		t.end()
	})
}

func (t *transaction) end() {
	t.busy--
	if t.then != nil {
		t.then()
	}
}

func (t *transaction) report(outcome wire.Outcome) {
	t.w.oracle.reported(t.name, t.txn.ID(), outcome)
	if t.w.plan.quiet() && outcome != wire.Committed {
		violate("AC4: with no fault and every vote yes, %s finds %v %v", t.name, t.txn.ID(), outcome)
	}
	switch {
	case t.then == nil: // only a worker's own transaction counts
	case outcome == wire.Committed:
		t.w.result.Committed++
	case outcome == wire.Aborted:
		t.w.result.Aborted++
	default:
		t.w.result.Unknown++
	}
}
