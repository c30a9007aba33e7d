package replica

import (
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/acceptor"
	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/wire"
)

func TestANodeThatTakesNoVotesStoresItsPeersCounters(t *testing.T) {
	r, counter := newRig(t, 0), wire.Mark{Run: 9, Writes: 1599}
	r.round(func() { r.Step(peer(1), wire.Progress{Epoch: 1, Self: counter}) })
	var stored []PeerCounter
	for r.now < 3*time.Second {
		if out := r.round(func() {}); out.State != nil {
			stored = out.State.Peers
		}
	}
	if len(stored) != 1 || stored[0].Mark != counter {
		t.Errorf("it stored %v", stored)
	}
	if shown := r.progress(1, false).Self.Writes; shown != 1 {
		t.Errorf("only passing the check counts, and it shows %d", shown)
	}
	r.round(func() { r.Step(app, votes) })
	if shown := r.progress(1, false).Self.Writes; shown != 2 {
		t.Errorf("after a vote it shows %d", shown)
	}
}

// An old copy could otherwise catch up with its write counter by starting often enough.
func TestNoWriteCountsUntilAMajorityHasConfirmedTheStore(t *testing.T) {
	r := &rig{t: t}
	cfg := config(0, &r.store)
	cfg.State.EverMember = false
	r.Replica = New(cfg)
	for i, m := range []wire.Progress{{Epoch: 1}, {Epoch: 1, SealMs: 5}} {
		if out := r.round(func() { r.Step(peer(1), m) }); !out.Writes() || out.RaisesCounter || r.Serving() {
			t.Errorf("round %d: writes %v, counts %v, serving %v", i, out.Writes(), out.RaisesCounter, r.Serving())
		}
	}
	if out := r.round(func() { r.Step(peer(2), confirming) }); out.State == nil || !out.RaisesCounter || !r.Serving() {
		t.Errorf("once confirmed: state %v, counts %v, serving %v", out.State, out.RaisesCounter, r.Serving())
	}
}

func TestALoneStoreWaitsForTheNodesInItsFile(t *testing.T) {
	for _, mayHavePeers := range []bool{false, true} {
		r := &rig{t: t}
		cfg := config(0, &r.store)
		cfg.State.Members.Nodes, cfg.MayHavePeers = members.Nodes[:1], mayHavePeers
		if r.Replica = New(cfg); r.Serving() == mayHavePeers {
			t.Errorf("may have peers %v, and serving %v", mayHavePeers, r.Serving())
		}
		if r.round(func() { r.Step(peer(1), wire.Progress{Epoch: 1, Fresh: true}) }); !r.Serving() {
			t.Error("a newcomer in its own epoch does not end the wait")
		}
	}
}

func TestANodeThatDoesNotServeForgetsApplications(t *testing.T) {
	r := &rig{t: t}
	r.Replica = New(config(0, &r.store))
	r.round(func() { r.Connected(5); r.Disconnected(5) })
	r.now += verdictLifetime
	if r.round(func() {}); r.Serving() || len(r.detector.byID) > 0 {
		t.Errorf("serving %v, with %d entries", r.Serving(), len(r.detector.byID))
	}
}

func TestRemindersAndSearchesAreSpreadOverRounds(t *testing.T) {
	const commits = 3000
	r := &rig{t: t}
	cfg := config(0, &r.store)
	for id := tx; id.Counter < commits; id.Counter++ {
		cfg.Live = append(cfg.Live, &acceptor.Record{Tx: id, Decision: wire.Decision{Outcome: wire.Committed, Roster: roster}})
	}
	r.Replica = New(cfg)
	reminded := make(map[wire.TxID]bool)
	for r.now < time.Second {
		out := r.round(func() { r.Step(peer(2), confirming) })
		if len(out.Sends) > commits/4 {
			t.Fatalf("%d messages in one round", len(out.Sends))
		}
		for _, s := range out.Sends {
			if m, ok := s.Message.(wire.Keep); ok {
				reminded[m.Tx] = true
			}
		}
	}
	flood := r.round(func() {
		for range 100 {
			r.Step(app, wire.Unfinished{Resource: "a"})
		}
	})
	if len(reminded) != commits || len(flood.Sends) < maxUnfinished || len(flood.Sends) > (maxSearches+1)*maxUnfinished {
		t.Errorf("%d reminders, and %d answers to a flood of requests", len(reminded), len(flood.Sends))
	}
}

func TestNoRequestStoresAnIDFarAhead(t *testing.T) {
	r, far := newRig(t, 0), tx
	far.StartMs += 2 * limit.Lead.Milliseconds()
	if sent[wire.Phase1a](r.round(func() { r.Step(app, wire.Recover{Tx: far}) })) {
		t.Error("it leads a recovery")
	}
}
