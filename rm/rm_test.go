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
		"another database":          {Listing{Store: 6, Complete: true}, 0, false},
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

// failingSweep runs a sweep in which the first 40 branches fail after the given time, and
// a healthy one is listed behind them from a given moment on. It returns how long that
// one waited, and how often the others were tried in the last minute of two.
func failingSweep(takes, healthyFrom time.Duration) (waited time.Duration, tries int) {
	s, healthy, ends := NewSweep(members.Cluster), xid(99, 1), map[wire.XID]time.Duration{}
	waited = -1
	for now := time.Duration(0); now < 2*time.Minute; now += 10 * time.Millisecond {
		for x, end := range ends {
			if now >= end {
				s.Done(x)
				delete(ends, x)
			}
		}
		if s.Begin(now) {
			var l Listing
			for i := range uint64(40) {
				l.Branches = append(l.Branches, xid(i, 1))
			}
			if now >= healthyFrom && waited < 0 {
				l.Branches = append(l.Branches, healthy)
			}
			s.Listed(now, l, func(wire.TxID, time.Duration) wire.Decision { return wire.Decision{Outcome: wire.Aborted} })
		}
		for _, o := range orders(s) {
			if ends[o.XID] = now + takes; o.XID == healthy {
				waited = now - healthyFrom
			} else if now >= time.Minute {
				tries++
			}
		}
	}
	return waited, tries
}

func TestFailingBranchesDelayNoOther(t *testing.T) {
	for _, takes := range []time.Duration{10 * time.Millisecond, 2 * time.Second, 5 * time.Second} {
		for _, from := range []time.Duration{0, 5 * time.Second, 30 * time.Second} {
			waited, tries := failingSweep(takes, from)
			if waited < 0 || waited > time.Second || tries == 0 || tries > 40*int(time.Minute/mostBackoff) {
				t.Errorf("with failures that take %v, a branch listed at %v waited %v, and the others had %d tries in a minute", takes, from, waited, tries)
			}
		}
	}
}
