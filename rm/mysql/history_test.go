package mysql

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/lab/faultnet"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// The replica has log_slave_updates off, and the first primary has it on.
func TestAPromotedReplicaSpeaksForItsPrimary(t *testing.T) {
	t.Parallel()
	s, ctx := siteOnPair(t, testenv.StartMariaDBPair(t)), t.Context()
	name, err := faultnet.Listen(s.Primary.Addr())
	must(t, err)
	t.Cleanup(name.Close)
	node := open(t, strings.Replace(s.url, s.Primary.Addr(), name.Addr(), 1))
	// follow repoints the name, and returns the first listing of that server.
	follow := func(m testenv.PairedServer, from wire.StoreID) (l rm.Listing) {
		name.SetTarget(m.Addr())
		m.Await("the node has followed", func() bool {
			l, err = node.Peek(ctx)
			return err == nil && l.Store != from
		})
		return l
	}

	b := s.left("k")
	first := follow(s.Primary, 0)
	if again := s.list(); first.History.Run == 0 || again.History.Run != first.History.Run || first.History.Ancestors != nil {
		t.Fatalf("two listings of one run have %+v and %+v", first.History, again.History)
	}
	s.AwaitReplica()
	end := s.Primary.Text("SELECT @@gtid_binlog_pos")

	s.Replica.Exec("SET GLOBAL read_only = 0")
	if l := follow(s.Replica, first.Store); l.History.Ancestors != nil {
		t.Errorf("a writable server that still replicates speaks for %+v", l.History.Ancestors)
	}
	wantError(t, advice(t, node), "replicates from another server", "STOP SLAVE")
	s.Replica.Exec("STOP SLAVE SQL_THREAD") // as after an error
	if l, err := node.Peek(ctx); err != nil || l.History.Ancestors != nil {
		t.Errorf("a server that still acknowledges lists %+v, %v", l, err)
	}
	s.Promote()
	second, err := node.List(ctx)
	must(t, err)
	if a := second.History.Ancestors; len(a) != 1 || a[0].Store != b.Store() || fmt.Sprint("0-1-", a[0].End) != end || a[0].End < b.Origin().Position ||
		!slices.Contains(second.Branches, b.xid) || second.History.Run == first.History.Run {
		t.Fatalf("the primary had %s, and the branch is from %+v, but the promoted replica lists %+v", end, b.Origin(), second)
	}
	s.Replica.Await("the old primary sees no replica", func() bool { return s.Replica.Status("Rpl_semi_sync_master_clients") == "0" })
	_, err = s.resource.List(ctx)
	wantUnacknowledged(t, "List on the old primary", err)
	must(t, node.Finish(ctx, b.xid, wire.Committed))

	// Back again, with no restart.
	s.Attach()
	s.Promote()
	third := follow(s.Primary, second.Store)
	if h := third.History; third.Store != first.Store || h.Run == first.History.Run || h.Position < b.Origin().Position ||
		len(h.Ancestors) != 1 || h.Ancestors[0].Store != second.Store {
		t.Errorf("after a failback the listing is %+v; the first was %+v", third, first)
	}
	s.wantFinished("k", 1)
}

func TestEachStartIsAnotherRun(t *testing.T) {
	s := newSite(t)
	runs := map[uint64]bool{0: true}
	for range 3 {
		run := s.list().History.Run
		if runs[run] {
			t.Fatalf("run %d follows %v", run, runs)
		}
		if runs[run] = true; len(runs) <= 3 {
			must(t, s.server.Restart(t.Context()))
		}
	}
}

func TestAncestorsComeFromBothGTIDLists(t *testing.T) {
	p := profile{row: "r", server: "9"}
	ancestor := func(server string, end uint64) rm.Ancestor {
		return rm.Ancestor{Store: databaseID("r", server), End: end}
	}
	for state, want := range map[logState][]rm.Ancestor{
		{"", ""}:                          nil,
		{"0-9-5", "0-9-4"}:                nil,
		{"0-1-5,0-2-8,0-9-9", "0-2-8"}:    {ancestor("2", 8), ancestor("1", 5)},
		{"0-1-5", "0-1-7"}:                {ancestor("1", 7)},
		{"1-1-5,2-2-3", ""}:               {ancestor("1", 5), ancestor("2", 3)},
		{"0-1-5,7-1-900,0-2-6", "garble"}: {ancestor("2", 6)},
	} {
		if got := p.ancestors(p.foreign(state)); !slices.Equal(got, want) {
			t.Errorf("%+v gives %+v, want %+v", state, got, want)
		}
	}
	var many logState
	for server := 100; server < 200; server++ {
		many.logged += fmt.Sprintf("0-%d-%d,", server, server)
	}
	if got := p.ancestors(p.foreign(many)); len(got) != maxAncestors || got[0] != ancestor("199", 199) {
		t.Errorf("of a hundred primaries, the ancestors are %+v", got)
	}
}

func TestAMySQLServerSpeaksForNoOther(t *testing.T) {
	s := session{profile: &profile{version: "8.4.0", row: "r", server: "2/3e11fa47-71ca-11e1-9e33-c80aa9429562"}}
	state := serverState{logState: logState{logged: "12345678-0001-11ee-9e33-c80aa9429562:1-5"}, now: 100, uptime: 10}
	if h, err := s.history(t.Context(), state); err != nil || h.Run == 0 || h.Position != 0 || h.Ancestors != nil {
		t.Errorf("a UUID that begins like one of MariaDB's gtids gives %+v, %v", h, err)
	}
}
