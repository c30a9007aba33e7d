package replica

import (
	"slices"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/core/locks"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A lockRig is a rig whose resource shows its locks, and which counts what comes of that.
type lockRig struct {
	*rig
	shows    locks.Snapshot
	appAlive bool
	failing  bool       // looks fail
	pending  bool       // a look waits for its answer
	asked    []wire.XID // in the last look

	looks, recoveries int
	deadlocks         []Deadlock
	evictions         []Eviction
}

func newLockRig(t *testing.T, self ballot.Acceptor) *lockRig {
	r := &lockRig{rig: &rig{t: t, alive: ballot.All(3)}, appAlive: true}
	cfg := config(self, &r.store)
	cfg.Watched = cfg.Resources
	r.Replica = New(cfg)
	r.run(Tick, func() {
		r.Step(peer(2), confirming)
		r.Connected(app.Initiator)
	})
	r.run(time.Second, nil)
	if r.looks != 1 {
		t.Fatalf("a node that has started looked %d times", r.looks)
	}
	r.looks = 0
	return r
}

// run plays the resource and the application for a time, with the event in each round.
func (r *lockRig) run(d time.Duration, event func()) {
	for end := r.now + d; r.now < end; {
		out := r.round(func() {
			if event != nil {
				event()
			}
			if r.appAlive {
				r.Step(app, wire.Heartbeat{})
			} else {
				r.Step(peer(2), wire.Sighting{Initiator: app.Initiator})
			}
			if r.pending && r.failing {
				r.Looked(0, locks.Snapshot{}, false)
			} else if r.pending {
				r.Looked(0, r.shows, true)
			}
		})
		r.pending = len(out.Looks) > 0
		if r.looks += len(out.Looks); r.pending {
			r.asked = out.Looks[0].Branches
		}
		r.deadlocks = append(r.deadlocks, out.Deadlocks...)
		r.evictions = append(r.evictions, out.Evictions...)
		if slices.ContainsFunc(out.Sends, func(s Send) bool { _, is := s.Message.(wire.Phase1a); return is }) {
			r.recoveries++
		}
	}
}

func (r *lockRig) reportWait() { r.Reported(app.Initiator, locks.Report{Waiting: []string{"a"}}) }

func (r *lockRig) expect(recovering bool, evictions int) {
	r.t.Helper()
	if (r.recoveries > 0) != recovering || min(len(r.evictions), 1) != evictions {
		r.t.Fatalf("%d recoveries and the evictions %v, want recoveries: %v, and %d evicted", r.recoveries, r.evictions, recovering, evictions)
	}
}

func (r *lockRig) learnAbort(id wire.TxID) {
	r.run(time.Second+2*Tick, func() { r.Step(peer(2), wire.Decided{Tx: id, Decision: wire.Decision{Outcome: wire.Aborted}}) })
}

func inside(id wire.TxID) locks.Session { return locks.Session{XID: wire.XID{Tx: id}} }

func TestNoLookWithoutAReason(t *testing.T) {
	r := newLockRig(t, 0)
	r.run(time.Minute, nil)
	if r.looks != 0 {
		t.Fatalf("an idle node looked %d times", r.looks)
	}
	r.run(Tick, r.reportWait)
	r.run(time.Minute, nil)
	if r.looks != 1 {
		t.Fatalf("one report caused %d looks", r.looks)
	}
}

func TestALaterNodeLooksSeldomUntilItIsFirst(t *testing.T) {
	r := newLockRig(t, 1)
	r.run(5*time.Second, r.reportWait)
	if r.looks < 3 || r.looks > 5 {
		t.Fatalf("the second node looked %d times in 5 s", r.looks)
	}
	for looksAt, most := range map[string]int{"a": 2, "b": 10} {
		r.looks = 0
		r.run(10*time.Second, func() { r.reportWait(); r.PeerLooks([]string{looksAt}) })
		if r.looks < most/2 || r.looks > most {
			t.Fatalf("while the first looked at %s, it looked %d times in 10 s", looksAt, r.looks)
		}
	}
	r.alive, r.looks = ballot.All(3).Without(0), 0
	r.run(time.Second, r.reportWait)
	if r.looks < 10 {
		t.Fatalf("with the first node dead, it looked %d times in 1 s", r.looks)
	}
}

func TestAVictimIsToldFirstAndEvictedOnlyOnceDecided(t *testing.T) {
	r, younger := newLockRig(t, 0), tx
	younger.Counter++
	r.shows = locks.Snapshot{
		Branches: []wire.XID{{Tx: tx}, {Tx: younger}},
		Waits:    []locks.Wait{{Waiter: inside(tx), Holder: locks.Session{XID: wire.XID{Tx: younger}, Prepared: true}}, {Waiter: inside(younger), Holder: inside(tx)}},
	}
	r.run(4*Tick, r.reportWait)
	if len(r.deadlocks) != 1 || r.deadlocks[0].Victim != younger || !slices.Equal(r.deadlocks[0].Tell, []wire.Incarnation{app.Initiator}) {
		t.Fatalf("the deadlocks are %+v", r.deadlocks)
	}
	r.expect(false, 0)
	r.run(time.Second, r.reportWait)
	r.expect(true, 0)
	r.learnAbort(younger)
	r.expect(true, 1)
	if len(r.deadlocks) != 1 || slices.ContainsFunc(r.evictions, func(e Eviction) bool { return e.XID.Tx != younger }) {
		t.Fatalf("the deadlocks are %+v, and the evictions %v", r.deadlocks, r.evictions)
	}
}

func TestALongWaitIsLeftAlone(t *testing.T) {
	r := newLockRig(t, 0)
	r.shows = locks.Snapshot{Branches: []wire.XID{{Tx: tx}}, Waits: []locks.Wait{{Waiter: locks.Session{Name: "psql"}, Holder: inside(tx)}}}
	r.run(25*time.Second, r.reportWait)
	r.expect(false, 0)
}

func TestAPausedApplicationIsLeftAloneUntilItBlocksAnother(t *testing.T) {
	r, own := newLockRig(t, 0), tx
	own.Counter++
	r.appAlive = false
	r.shows = locks.Snapshot{Branches: []wire.XID{{Tx: tx}, {Tx: own}}, Waits: []locks.Wait{{Waiter: inside(own), Holder: inside(tx)}}}
	r.run(10*time.Second, nil)
	r.expect(false, 0)
	r.shows.Waits = []locks.Wait{{Waiter: locks.Session{Name: "psql"}, Holder: inside(tx)}}
	r.run(2*goneEvery, nil)
	r.expect(true, 0)
	r.learnAbort(tx)
	r.expect(true, 1)
}

func TestASessionEndsAtItsDeadline(t *testing.T) {
	for _, alive := range []bool{false, true} {
		r := newLockRig(t, 0)
		r.appAlive = alive
		r.shows = locks.Snapshot{Branches: []wire.XID{{Tx: tx}}}
		r.run(Tick, r.reportWait)
		r.run(30*time.Second-r.now-2*Tick, nil)
		r.expect(false, 0)
		r.run(deadlineGrace+5*Tick, nil)
		r.expect(true, 0)
	}
}

func TestAServiceThatHasGoneCondemnsOnlyItsOwnBranch(t *testing.T) {
	const service = 78
	r := newLockRig(t, 0)
	own, joined := wire.XID{Tx: tx, Branch: 1}, wire.XID{Tx: tx, Branch: 1 << 62}
	r.run(Tick, func() { r.Reported(service, locks.Report{Branches: []locks.Branch{{Resource: "a", XID: joined}}}) })
	waitFor := func(holder wire.XID) {
		r.shows = locks.Snapshot{Branches: []wire.XID{own, joined}, Waits: []locks.Wait{{Waiter: locks.Session{Name: "psql"}, Holder: locks.Session{XID: holder}}}}
		r.run(time.Second, func() { r.reportWait(); r.Step(peer(2), wire.Sighting{Initiator: service}) })
	}
	waitFor(own)
	r.expect(false, 0)
	waitFor(joined)
	r.expect(true, 0)
}

// An HTTP caller's branch is not expected once its recovery has begun, but its session may last.
func TestASessionIsLookedForUntilItIsSeenToHaveEnded(t *testing.T) {
	r, xid := newLockRig(t, 0), wire.XID{Tx: tx, Branch: 1}
	r.shows = locks.Snapshot{Branches: []wire.XID{xid}}
	r.run(time.Second, r.reportWait)
	r.failing = true
	if r.run(3*failedRest, r.reportWait); !slices.Equal(r.asked, []wire.XID{xid}) {
		t.Fatalf("after a look that failed, it looks for %v", r.asked)
	}
	r.failing, r.shows = false, locks.Snapshot{}
	if r.run(3*failedRest, r.reportWait); len(r.asked) > 0 {
		t.Fatalf("it still looks for %v", r.asked)
	}
}

func TestLooksResumeWhenTheResourceIsBack(t *testing.T) {
	r := newLockRig(t, 0)
	r.failing = true
	r.run(Tick, r.reportWait)
	r.run(time.Minute, func() { r.ListFailed(0) })
	r.failing, r.shows = false, locks.Snapshot{Branches: []wire.XID{{Tx: tx}}}
	r.expect(false, 0)
	r.run(Tick, func() { r.list(rm.Listing{Store: 5, Complete: true}) })
	r.run(time.Second, nil)
	r.expect(true, 0)
}

func TestApplicationsThatHaveExitedCrowdOutNoLiveBranch(t *testing.T) {
	r, live := newLockRig(t, 0), wire.XID{Tx: tx, Branch: 1}
	r.run(Tick, func() {
		for i := range wire.Incarnation(locks.MaxBranches) {
			exited := live
			exited.Tx.Initiator = 1000 + i
			r.Reported(exited.Tx.Initiator, locks.Report{Branches: []locks.Branch{{Resource: "a", XID: exited}}})
		}
		r.Reported(app.Initiator, locks.Report{Waiting: []string{"a"}, Branches: []locks.Branch{{Resource: "a", XID: live}}})
	})
	if !slices.Contains(r.asked, live) || len(r.asked) > locks.MaxBranches {
		t.Fatalf("it looks for %d branches, and for the live one: %v", len(r.asked), slices.Contains(r.asked, live))
	}
}
