package replica

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/acceptor"
	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// recalls returns what the node says of tx after its watermark has passed it.
func (r *rig) recalls(id wire.TxID) (answer wire.Recalled) {
	r.t.Helper()
	for _, s := range r.round(func() { r.Step(app, wire.Recall{Tx: id, Resource: "a"}) }).Sends {
		if m, ok := s.Message.(wire.Recalled); ok {
			return m
		}
	}
	r.t.Fatal("it does not answer")
	return answer
}

// sweepsUntil lets time pass with the watermark close behind. The resource gives the listing,
// or fails if that is nil.
func (r *rig) sweepsUntil(end time.Duration, l *rm.Listing) {
	for r.now < end {
		r.now += time.Minute
		r.round(r.hurrySweeps)
		r.round(func() {
			if l == nil {
				r.ListFailed(0)
			} else {
				r.list(*l)
			}
			r.Step(peer(1), wire.Progress{Epoch: 1, FloorMs: startMs + (r.now - 2*time.Minute).Milliseconds()})
		})
	}
}

func TestAnArchiveCoversAnOutageAndNoMore(t *testing.T) {
	at := func(d time.Duration) wire.TxID {
		id := tx
		id.StartMs += d.Milliseconds()
		return id
	}
	commit := func(d time.Duration, resource string) *acceptor.Record {
		return &acceptor.Record{Tx: at(d), Decision: wire.Decision{Outcome: wire.Committed, Roster: []wire.Member{{Branch: 1, Resource: resource, Store: 9}}}}
	}
	r, empty := newRig(t, 0), &rm.Listing{Store: 5, Complete: true}
	if r.sweepsUntil(3*time.Hour, empty); len(r.state.HeldArchives()) > 0 {
		t.Fatalf("a resource that is swept has the archive %+v", r.state.Archives)
	}
	r.sweepsUntil(6*time.Hour, nil)
	for d, want := range map[time.Duration]bool{2 * time.Hour: false, 3 * time.Hour: true, 200 * time.Minute: true, 5 * time.Hour: false} {
		if kept, said := Archived(r.state.Archives, commit(d, "a")), r.recalls(at(d)).Absent; kept != want || said != want {
			t.Errorf("at %v: a commit is kept: %v, and the lack of one counts: %v, want %v", d, kept, said, want)
		}
	}
	if !Archived(r.state.Archives, commit(3*time.Hour, "b")) {
		t.Error("a commit in another resource is not kept, although the two may come to be one database")
	}

	// While a branch from the outage is listed, the archive neither goes nor grows across its gap.
	r.sweepsUntil(6*time.Hour+5*time.Minute, &rm.Listing{Store: 5, Complete: true, Branches: []wire.XID{{Tx: at(3 * time.Hour), Branch: 1}}})
	if !r.recalls(at(3*time.Hour)).Absent || r.recalls(at(5*time.Hour)).Absent {
		t.Errorf("with a branch listed, the archive is %+v", r.state.Archives)
	}
	if r.sweepsUntil(7*time.Hour, empty); len(r.state.HeldArchives()) > 0 || r.recalls(at(3*time.Hour)).Absent {
		t.Errorf("after the outage, the archive is %+v", r.state.Archives)
	}
}

// A store that has no archive yet may be started long after its last transaction began.
func TestAFirstArchiveReachesBackToTheStoredWatermark(t *testing.T) {
	r := &rig{t: t, alive: ballot.All(3), now: 3 * time.Hour}
	r.Replica = New(config(0, &r.store))
	r.round(func() {
		r.Step(peer(2), confirming)
		r.Step(peer(1), wire.Progress{Epoch: 1, FloorMs: startMs + time.Hour.Milliseconds()})
	})
	if !r.forgotten(tx) || !r.recalls(tx).Absent {
		t.Errorf("the watermark is %d, and the archives are %+v", r.state.WatermarkMs, r.state.Archives)
	}
}

func TestAResourceThatWasNeverListedHasAnArchiveToo(t *testing.T) {
	r := newRig(t, 0)
	r.sweepsUntil(30*time.Minute, nil)
	commit := &acceptor.Record{Tx: tx, Decision: wire.Decision{Outcome: wire.Committed, Roster: []wire.Member{{Branch: 1, Resource: "b", Store: 9}}}}
	if kept, said := Archived(r.state.Archives, commit), r.recalls(tx).Absent; !r.forgotten(tx) || !kept || !said {
		t.Errorf("a commit under another name is kept: %v, and the lack of one counts: %v", kept, said)
	}
}

func TestAnArchiveOutlastsAChangeOnlyIfTheMajoritiesMustMeet(t *testing.T) {
	for name, c := range map[string]struct {
		epoch wire.Epoch
		nodes []wire.Node
		want  bool
	}{
		"a replacement":     {2, []wire.Node{{Store: 1}, {Store: 2}, {Store: 4}}, true},
		"a smaller cluster": {2, members.Nodes[:1], false},
		"a missed epoch":    {3, members.Nodes, false},
	} {
		r := newRig(t, 0)
		r.sweepsUntil(10*time.Minute, nil)
		r.round(func() {
			r.Step(peer(1), wire.Membership{Cluster: members.Cluster, Epoch: c.epoch, Nodes: c.nodes, Previous: members.Nodes[:1]})
		})
		if r.sweepsUntil(20*time.Minute, nil); r.recalls(tx).Absent != c.want {
			t.Errorf("%s: the archives are %+v", name, r.state.Archives)
		}
	}
}

func TestABranchThatCannotBeFinishedHoldsABoundedArchive(t *testing.T) {
	r := newRig(t, 0)
	r.sweepsUntil(12*time.Hour, &rm.Listing{Store: 5, Complete: true, Branches: []wire.XID{{Tx: tx, Branch: 1}}})
	if a := r.state.Archives[0]; a.FromMs != tx.DeadlineMs() || a.UntilMs-a.FromMs > 3*archiveAhead.Milliseconds() {
		t.Errorf("the archive is %+v", a)
	}
}

func TestAVoteThatWasNeverClosedIsNotRecalledAsAbsent(t *testing.T) {
	r := newRig(t, 0)
	r.round(func() { r.Step(app, votes) })
	r.sweepsUntil(10*time.Minute, nil)
	if got := r.recalls(tx); got.Absent || got.Decision.Outcome != wire.Undecided {
		t.Errorf("it recalls %+v", got)
	}
}

// A listedStore gives all of its records in one page.
type listedStore struct {
	emptyStore
	records []*acceptor.Record
}

func (s *listedStore) Scan(before wire.TxID, _ int) ([]*acceptor.Record, error) {
	if before != (wire.TxID{}) {
		return nil, nil
	}
	return s.records, nil
}

func TestAFailoverIsAuditedForFinishedCommitsThatItLost(t *testing.T) {
	r, store := newRig(t, 0), &listedStore{}
	r.cfg.Store = store
	for counter, origin := range []wire.Origin{{Term: 1, Position: 100}, {Term: 1, Position: 101}, {Term: 2, Position: 200}, {}} {
		rec := &acceptor.Record{Tx: tx, Finished: []wire.Instance{1}, Accepted: []wire.Accepted{
			{Vote: votes.Votes[0]}, {Vote: wire.Vote{Instance: 1, Value: wire.ValuePrepared, Origin: origin}},
		}}
		rec.Tx.Counter, store.records = uint64(counter), append(store.records, rec)
	}
	r.round(func() { r.list(rm.Listing{Store: 5, Complete: true, History: rm.History{Term: 1}}) })
	r.round(func() {
		r.list(rm.Listing{Store: 5, Complete: true, History: rm.History{Term: 2, Ancestors: []rm.Ancestor{{Store: 5, Term: 1, End: 100}}}})
	})
	var lost []Case
	for range 2 * auditAfter / Tick {
		lost = append(lost, r.round(func() {}).Losses...)
	}
	if len(lost) != 1 || lost[0].Tx.Counter != 1 || r.Status().Resources[0].Damaged != 1 {
		t.Errorf("it reports %+v, and its status is %+v", lost, r.Status().Resources)
	}
}

func TestAnOverrideNeverContradictsOrDecides(t *testing.T) {
	r := newRig(t, 0)
	closes := func(outcome wire.Outcome) (err error) {
		r.round(func() { err = r.Override(wire.Override{Tx: tx, Resource: "a", Outcome: outcome}) })
		return err
	}
	r.round(func() { r.Step(app, votes) })
	if closes(wire.Aborted) == nil || closes(wire.Committed) == nil {
		t.Error("it closes an undecided transaction")
	}
	r.round(func() {
		r.Step(peer(1), wire.Decided{Tx: tx, Decision: wire.Decision{Outcome: wire.Committed, Roster: roster}})
		r.list(rm.Listing{Store: 5, Complete: true, Branches: []wire.XID{{Tx: tx, Branch: 1}}})
	})
	if err := closes(wire.Committed); !errors.Is(err, ErrNoCase) {
		t.Errorf("for a branch that it can finish: %v", err)
	}
	r.round(func() { r.ListFailed(0) })
	if err := closes(wire.Aborted); err == nil || !strings.Contains(err.Error(), "known to have committed") {
		t.Errorf("against the outcome: %v", err)
	}
	if err := closes(wire.Committed); err != nil || len(r.Doubts()) > 0 {
		t.Errorf("for a database that is gone: %v, with %+v in doubt", err, r.Doubts())
	}
}
