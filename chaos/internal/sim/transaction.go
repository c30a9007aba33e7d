package sim

import (
	"time"

	"github.com/paxoscommit/paxoscommit/internal/session"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A transaction takes the steps of client.Tx.Commit, as events.
type transaction struct {
	*app
	txn      *session.Txn
	timeout  time.Duration
	holders  []*resource // of the branches, in order
	prepared []bool      // the resource said so
	applying bool
}

func (a *app) begin() {
	w := a.w
	t := &transaction{app: a, timeout: 5 * time.Second}
	if !w.plan.quiet() {
		t.timeout = pick(w.rng, t.timeout, time.Millisecond+w.anyScale(8*time.Second))
	}
	t.txn = a.session.Begin(a.clock(), t.timeout)
	a.busy++
	w.result.Transactions++
	var roster []wire.Member
	for _, i := range w.rng.Perm(len(w.resources))[:1+w.rng.IntN(len(w.resources))] {
		r := w.resources[i]
		t.holders, t.prepared = append(t.holders, r), append(t.prepared, false)
		xid := t.xid(len(t.holders) - 1)
		roster = append(roster, wire.Member{Branch: xid.Branch, Resource: r.name, Store: r.store})
		r.working[xid] = r.up
	}
	t.txn.SetRoster(roster)
	if w.mishap(w.plan.stray) {
		a.after(w.anyScale(time.Second), t.stray)
	}
	t.forEach(t.prepare, t.vote)
}

func (t *transaction) xid(i int) wire.XID {
	return wire.XID{Tx: t.txn.ID(), Branch: wire.Instance(i + 1)}
}

// forEach starts a step on every branch, and goes on when all have ended it.
func (t *transaction) forEach(step func(i int, done func()), then func()) {
	left := len(t.holders)
	for i := range t.holders {
		if !t.survives() {
			return
		}
		step(i, func() {
			if left--; left == 0 {
				then()
			}
		})
	}
}

func (t *transaction) prepare(i int, done func()) {
	r := t.holders[i]
	r.call(&t.process, func() bool { return r.prepare(t.xid(i)) }, func(ok bool) {
		t.prepared[i] = ok
		done()
	})
}

func (t *transaction) vote() {
	for _, ok := range t.prepared {
		if !ok {
			t.w.oracle.gaveUp(t.txn.ID())
			t.session.Abandon(t.clock(), t.txn)
			if t.flush(); t.up {
				t.apply()
			}
			return
		}
	}
	t.waiting[t.txn] = t.apply
	t.session.Commit(t.clock(), t.txn)
	t.flush()
	patience := t.timeout
	if t.w.mishap(t.w.plan.cancel) {
		patience = t.w.anyScale(100 * time.Millisecond)
	}
	t.after(patience, func() {
		if !t.applying {
			t.session.Abandon(t.clock(), t.txn)
			t.flush()
			t.after(t.w.anyScale(time.Second), t.apply)
		}
	})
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
		r.call(&t.process, func() bool { return r.finish(t.name, t.xid(i), outcome) }, func(ok bool) {
			acknowledged[i] = ok
			done()
		})
	}, func() {
		t.session.End(t.clock(), t.txn, func(i int) bool { return acknowledged[i] })
		t.busy--
		t.flush()
		t.rest()
	})
}

func (t *transaction) report(outcome wire.Outcome) {
	t.w.oracle.reported(t.name, t.txn.ID(), outcome)
	switch outcome {
	case wire.Committed:
		t.w.result.Committed++
	case wire.Aborted:
		t.w.result.Aborted++
	case wire.Undecided:
		t.w.result.Unknown++
	}
	if t.w.plan.quiet() && outcome != wire.Committed {
		violate("AC4: with no fault and every vote yes, %v is %v", t.txn.ID(), outcome)
	}
}

// stray plays another service that prepares and votes without being on the roster.
func (t *transaction) stray() {
	const id = 99
	r, xid, branch := pick(t.w.rng, t.w.resources...), wire.XID{Tx: t.txn.ID(), Branch: id}, rm.NewBranch(id)
	r.working[xid] = r.up
	if !r.running() || !r.prepare(xid) {
		return
	}
	vote, _ := branch.RMPrepare()
	for _, n := range t.w.nodes {
		t.send(id, n, wire.Phase2a{Tx: xid.Tx, Votes: []wire.Vote{vote}})
	}
}
