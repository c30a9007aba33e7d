package replica

import (
	"slices"
	"testing"

	"github.com/paxoscommit/paxoscommit/acceptor"
	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A keepingStore has all that its replica ever held.
type keepingStore struct {
	emptyStore
	records map[wire.TxID]*acceptor.Record
}

func (s *keepingStore) Closed(id wire.TxID) (*acceptor.Record, error) { return s.records[id], nil }

func TestWhichVanishedBranchesAreExamined(t *testing.T) {
	const serial = 700
	xid := wire.XID{Tx: tx, Branch: 1}
	numbered := []wire.Member{{Branch: 1, Resource: "a", Store: 5, Serial: serial}}
	abort := []wire.Vote{{Value: wire.ValueAborted}}
	says := func(from Party, messages ...wire.Message) func(*rig) {
		return func(r *rig) {
			for _, m := range messages {
				r.Step(from, m)
			}
		}
	}
	decided := func(outcome wire.Outcome, roster ...wire.Member) func(*rig) {
		return says(peer(1), wire.Decided{Tx: tx, Decision: wire.Decision{Outcome: outcome, Roster: roster}})
	}
	for name, c := range map[string]struct {
		listings int // that show it, 200 ms apart
		then     func(*rig)
		want     wire.Outcome // Undecided if it is not examined
	}{
		"a healthy abort":        {1, says(app, wire.Phase2a{Tx: tx, Epoch: 1, Votes: abort}), wire.Undecided},
		"a slow commit":          {10, says(app, votes, wire.Finished{Tx: tx, Branches: []wire.Instance{1}}), wire.Undecided},
		"not decided yet":        {10, func(*rig) {}, wire.Undecided},
		"below the floor":        {10, says(peer(1), wire.Progress{Epoch: 1, FloorMs: tx.DeadlineMs() + 1}), wire.Undecided},
		"the initiator aborts":   {10, says(app, wire.Phase2a{Tx: tx, Epoch: 1, Votes: abort}), wire.Aborted},
		"the nodes abort":        {10, decided(wire.Aborted), wire.Aborted},
		"off the roster":         {10, decided(wire.Committed, wire.Member{Branch: 2, Resource: "b"}), wire.Aborted},
		"a roster of no serials": {10, decided(wire.Committed, roster...), wire.Committed},
		"a commit, never listed": {0, decided(wire.Committed, numbered...), wire.Committed},
		"an abort, never listed": {0, func(r *rig) {
			r.Step(app, wire.Phase2a{Tx: tx, Epoch: 1, Votes: []wire.Vote{{Value: wire.ValuePrepared, Roster: numbered}}})
			r.Step(peer(1), wire.Phase2a{Tx: tx, Bal: ballot.Ballot{Round: 1, Epoch: 1, Node: 1}, Votes: abort})
			decided(wire.Aborted)(r)
		}, wire.Aborted},
	} {
		r := newRig(t, 0)
		store := &keepingStore{records: map[wire.TxID]*acceptor.Record{}}
		r.table.store = store
		var examined, want []wire.Outcome
		list := func(held ...wire.XID) {
			if held := r.table.byID[tx]; held != nil {
				store.records[tx] = &held.Record
			}
			r.now += 9 * Tick
			out := r.round(func() {
				r.Step(app, wire.Heartbeat{})
				r.list(rm.Listing{Store: 5, Complete: true, Branches: held, Serials: map[wire.XID]uint64{xid: serial}})
			})
			for _, v := range out.Vanished {
				if v.Branch.Serial == serial && v.Branch.Store == 5 {
					examined = append(examined, v.Due)
				}
			}
			r.round(r.hurrySweeps) // the next listing begins
		}
		list()
		for range c.listings {
			list(xid)
		}
		list()
		r.round(func() { c.then(r) })
		for range 3 {
			list()
		}
		if c.want != wire.Undecided {
			want = append(want, c.want)
		}
		if !slices.Equal(examined, want) {
			t.Errorf("%s: it is compared with %v, want %v", name, examined, want)
		}
	}
}
