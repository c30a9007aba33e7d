package postgres

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/lab/dbserver"
	"github.com/paxoscommit/paxoscommit/internal/lab/faultnet"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

func proxyTo(t *testing.T, addr string) *faultnet.Proxy {
	p, err := faultnet.Listen(addr)
	must(t, err)
	t.Cleanup(p.Close)
	return p
}

// recordedEnd returns where the server's own history file says that its last timeline began.
func recordedEnd(t *testing.T, s *dbserver.Postgres, timeline int) uint64 {
	lines := strings.Split(strings.TrimSpace(query(t, s.URL(), fmt.Sprintf("SELECT pg_read_file('pg_wal/%08X.history')", timeline))), "\n")
	end, err := parseLSN(strings.Fields(lines[len(lines)-1])[1])
	must(t, err)
	return end
}

func TestHistoryAcrossFailoversAndRestarts(t *testing.T) {
	t.Parallel()
	s, ctx := newSite(t, nil), t.Context()
	second := testenv.StartStandby(t, s.Postgres, dbserver.Asynchronous)
	name := proxyTo(t, s.Addr())
	node := open(t, s.role.URL(name.Addr()))
	prepareEach := func() (branches []*branch) {
		for _, newApp := range []appMaker{poolApp, dbApp, otherDriverApp} {
			b := newApp(t, oneConn(t, s.url)).write(t)
			must(t, b.Prepare(ctx))
			b.Release()
			branches = append(branches, b.Work.(*branch))
		}
		return branches
	}
	kept := prepareEach()
	must(t, second.AwaitStreaming(ctx))
	second.Stall()
	lost := prepareEach()
	first := peek(t, node)
	if again := peek(t, node); first.History.Term != 1 || again.History.Run != first.History.Run || first.History.Ancestors != nil || first.Role != "app" {
		t.Fatalf("listed %+v, and then %+v", first, again)
	}
	wantText(t, advised(t, node), "synchronous_standby_names is empty", second.Name)

	// The old primary goes on answering on the connections that are open.
	must(t, second.Promote(ctx))
	name.SetTarget(second.Addr())
	promoted := awaitTerm(t, node, 2)
	want := []rm.Ancestor{{Store: first.Store, Term: 1, End: recordedEnd(t, second.Postgres, 2)}}
	runs := []uint64{first.History.Run}
	wantNewRun := func(l rm.Listing) {
		t.Helper()
		if l.Store != first.Store || slices.Contains(runs, l.History.Run) || !slices.Equal(l.History.Ancestors, want) {
			t.Fatalf("listed %+v after the runs %v, want a new run with the ancestors %+v", l, runs, want)
		}
		runs = append(runs, l.History.Run)
	}
	wantNewRun(promoted)
	for _, b := range slices.Concat(kept, lost) {
		o := b.Origin()
		if o.Term != 1 || o.Position > first.History.Position || (o.Position <= want[0].End) != slices.Contains(kept, b) {
			t.Errorf("a branch has the origin %+v; the old primary got to %d, and its standby to %d", o, first.History.Position, want[0].End)
		}
	}
	must(t, node.Finish(ctx, kept[0].xid, wire.Committed))

	must(t, second.Restart(ctx))
	wantNewRun(awaitTerm(t, node, 2))
	if l := peek(t, open(t, s.role.URL(second.Addr()))); l.History.Ancestors != nil {
		t.Errorf("the end of crash recovery was taken for a switch point: %+v", l.History)
	}

	third := testenv.StartStandby(t, second.Postgres, dbserver.Synchronous)
	must(t, second.Crash())
	must(t, third.Promote(ctx))
	name.SetTarget(third.Addr())
	want = append(want, rm.Ancestor{Store: first.Store, Term: 2, End: recordedEnd(t, third.Postgres, 3)})
	wantNewRun(awaitTerm(t, node, 3))
}

func TestTheNewestOfSeveralHostsIsUsed(t *testing.T) {
	t.Parallel()
	s, ctx := newSite(t, nil), t.Context()
	standby := testenv.StartStandby(t, s.Postgres, dbserver.Synchronous)
	silent, old := proxyTo(t, s.Addr()), proxyTo(t, s.Addr())
	silent.Cut()
	hosts := func(addrs ...string) string {
		// Nothing that waits for the silent host can pass.
		return strings.Replace(s.url, s.Addr(), strings.Join(addrs, ","), 1) + "&connect_timeout=3600"
	}
	all := hosts(silent.Addr(), s.Addr(), standby.Addr())
	node, cutOff := open(t, all), open(t, hosts(old.Addr(), standby.Addr()))
	pooler, pooled := s.pooler(t, 5)
	behindPooler := open(t, pooled)
	for _, r := range []*resource{node, cutOff, behindPooler} {
		awaitTerm(t, r, 1)
	}

	// A call that hangs on the old primary moves to the new one.
	old.Cut()
	var moved rm.Listing
	hanging := inBackground(func() (err error) {
		moved, err = cutOff.Peek(ctx)
		return err
	})
	must(t, standby.Promote(ctx))
	must(t, pooler.SetTarget(ctx, standby.Addr()))
	for _, r := range []*resource{node, behindPooler, open(t, all)} {
		awaitTerm(t, r, 2)
	}
	eventually(t, "the call that hung returned", func() bool { return len(hanging) > 0 })
	if must(t, <-hanging); moved.History.Term != 2 {
		t.Errorf("it listed %+v", moved)
	}
	eventually(t, "the old primary was named", func() bool { return strings.Contains(advised(t, node), s.Addr()+", which still answers") })

	if _, err := open(t, s.url).List(ctx); err == nil {
		t.Error("the old primary confirmed a listing")
	}
}

func TestLineageClaimsOnlyWhatItKnows(t *testing.T) {
	var l lineage
	for _, stage := range []struct {
		what        string
		database    wire.StoreID
		timeline    uint64
		switchPoint uint64
		ends        []uint64 // of the timelines just before
	}{
		{"the first primary", 1, 1, 0, nil},
		{"a promotion", 1, 2, 100, []uint64{100}},
		{"the old primary", 1, 1, 0, nil},
		{"a restart", 1, 2, 0, []uint64{100}},
		{"a second promotion", 1, 3, 200, []uint64{100, 200}},
		{"the same again", 1, 3, 200, []uint64{100, 200}},
		{"another standby with the same timeline", 1, 3, 150, []uint64{150}},
		{"a standby that ends before its parent began", 1, 4, 120, []uint64{120}},
		{"a timeline that was missed", 1, 6, 400, []uint64{400}},
		{"a restore", 1, 7, 0, nil},
		{"a promotion after it", 1, 8, 500, []uint64{500}},
		{"another database", 2, 8, 0, nil},
	} {
		var want []rm.Ancestor
		for i, end := range stage.ends {
			want = append(want, rm.Ancestor{Store: stage.database, Term: stage.timeline - uint64(len(stage.ends)-i), End: end})
		}
		if got := l.ancestors(identity{database: stage.database, timeline: stage.timeline}, stage.switchPoint); !slices.Equal(got, want) {
			t.Fatalf("after %s: %+v, want %+v", stage.what, got, want)
		}
	}
	for timeline := uint64(9); timeline < 100; timeline++ {
		if got := l.ancestors(identity{database: 2, timeline: timeline}, timeline); len(got) != min(int(timeline)-8, maxAncestors) {
			t.Fatalf("timeline %d has %d ancestors", timeline, len(got))
		}
	}
}
