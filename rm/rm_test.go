package rm

import (
	"slices"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/wire"
)

func TestABranchVotesOnce(t *testing.T) {
	voted, refused, found := NewBranch(1), NewBranch(1), FoundPrepared(1)
	if v, ok := voted.RMPrepare(); !ok || v.Value != wire.ValuePrepared || v.Instance != 1 {
		t.Errorf("RMPrepare: %v, %v", v, ok)
	}
	if v, ok := refused.RMChooseToAbort(); !ok || v.Value != wire.ValueAborted || refused.Outcome() != wire.Aborted {
		t.Errorf("RMChooseToAbort: %v, %v, %v", v, ok, refused.State())
	}
	for _, b := range []Branch{voted, refused, found} {
		before := b.State()
		_, yes := b.RMPrepare()
		_, no := b.RMChooseToAbort()
		if yes || no || b.State() != before {
			t.Errorf("a %v branch voted again", before)
		}
	}
}

var (
	members = wire.Membership{Cluster: 7, Epoch: 1}
	member  = wire.Member{Branch: 1, Store: 5}
)

func xid(counter uint64, branch wire.Instance) wire.XID {
	return wire.XID{Tx: wire.TxID{Cluster: 7, Epoch: 1, Counter: counter}, Branch: branch}
}

func list(t *testing.T, s *Sweep, now time.Duration, l Listing, decisions map[uint64]wire.Decision) {
	t.Helper()
	if !s.Begin(now) {
		t.Fatalf("no listing is due at %v", now)
	}
	s.Listed(now, l, func(id wire.TxID, _ time.Duration) wire.Decision { return decisions[id.Counter] })
}

func orders(s *Sweep) (all []Order) {
	for o, ok := s.Next(); ok; o, ok = s.Next() {
		all = append(all, o)
	}
	return all
}

func TestSweepOrders(t *testing.T) {
	foreign := xid(2, 1)
	foreign.Tx.Cluster++
	l := Listing{Branches: []wire.XID{xid(1, 1), xid(1, 9), foreign, xid(2, 1), xid(3, 1)}}
	decisions := map[uint64]wire.Decision{1: {Outcome: wire.Committed, Roster: []wire.Member{member}}, 2: {Outcome: wire.Aborted}}
	want := []Order{{xid(1, 1), wire.Committed}, {xid(1, 9), wire.Aborted}, {xid(2, 1), wire.Aborted}}

	s := NewSweep(members.Cluster)
	list(t, s, 0, l, decisions)
	if got := orders(s); !slices.Equal(got, want) || s.Status("a").Foreign != 1 {
		t.Errorf("orders %v and status %v, want %v and one foreign branch", got, s.Status("a"), want)
	}
	s.Done(xid(1, 9))
	list(t, s, time.Second, l, decisions)
	if got := orders(s); !slices.Equal(got, want[1:2]) {
		t.Errorf("orders %v, want only the one that ended and left its branch", got)
	}
}

func TestWhatShowsABranchFinished(t *testing.T) {
	const begun = time.Second
	for name, c := range map[string]struct {
		listing   Listing
		decidedAt time.Duration
		want      bool
	}{
		"absent":                    {Listing{Store: 5, Complete: true}, 0, true},
		"present":                   {Listing{Store: 5, Complete: true, Branches: []wire.XID{xid(1, 1)}}, 0, false},
		"another store":             {Listing{Store: 6, Complete: true}, 0, false},
		"a partial listing":         {Listing{Store: 5}, 0, false},
		"not begun after the event": {Listing{Store: 5, Complete: true}, begun, false},
	} {
		s := NewSweep(members.Cluster)
		list(t, s, begun, c.listing, nil)
		if got := s.ShowsFinished(xid(1, 1).Tx, member, c.decidedAt); got != c.want {
			t.Errorf("%s: %v", name, got)
		}
	}
}

func TestAHurriedSweepSlowsDownAgain(t *testing.T) {
	s := NewSweep(members.Cluster)
	var got []int64
	for now := time.Duration(0); now <= 2*time.Second; now += time.Millisecond {
		if now == 600*time.Millisecond {
			s.Hurry()
		}
		if s.Begin(now) {
			got = append(got, now.Milliseconds())
			s.Listed(now, Listing{}, nil)
		}
	}
	if want := []int64{0, 500, 600, 610, 630, 670, 750, 910, 1230, 1730}; !slices.Equal(got, want) {
		t.Errorf("listed at %v ms, want %v", got, want)
	}
}
