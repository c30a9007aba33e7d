package salvage

import (
	"fmt"
	"strings"
	"testing"

	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

var tx = wire.TxID{Cluster: 7, Epoch: 1, StartMs: 5000, TimeoutMs: 1000, Caller: wire.CallerSDK, Initiator: 1}

// A scene is a transfer whose branch in b is prepared, and whose branch in a is not. One survivor
// has the roster, and the server of a has been running since before the transfer.
type scene struct {
	Evidence
	record   Record
	inA      *wire.Member
	survivor *Survivor
	a, b     *Database
}

func newScene() *scene {
	roster := []wire.Member{
		{Branch: 1, Resource: "a", Store: 10, Serial: 740, Origin: wire.Origin{Term: 2, Position: 100}},
		{Branch: 2, Resource: "b", Store: 20},
	}
	s := &scene{record: Record{Tx: tx, Known: wire.Decision{Roster: roster}}, inA: &roster[0]}
	s.Survivors = []Survivor{{Name: "n3"}}
	s.Databases = []Database{
		{Resource: "b", Listing: rm.Listing{Store: 20, Complete: true, Branches: []wire.XID{{Tx: tx, Branch: 2}}}},
		{Resource: "a", StartedMs: 1000, Listing: rm.Listing{Store: 10, Complete: true, History: rm.History{Term: 2, Position: 200}}},
	}
	s.survivor, s.b, s.a = &s.Survivors[0], &s.Databases[0], &s.Databases[1]
	return s
}

// judge sums the verdict up: the outcome, and each branch's state and order.
func (s *scene) judge() string {
	s.survivor.Records = map[wire.TxID]Record{tx: s.record}
	var words []string
	for _, v := range Judge(s.Evidence) {
		words = append(words, v.Outcome.String())
		if v.Contradicted {
			words = append(words, "contradicted")
		}
		for _, b := range v.Branches {
			words = append(words, strings.TrimSuffix(fmt.Sprintf("%s:%s>%v", b.Resource, b.State, b.Order), ">undecided"))
		}
	}
	return strings.Join(words, " ")
}

func TestWhatProvesWhat(t *testing.T) {
	type changes = []func(*scene)
	knows := func(o wire.Outcome) func(*scene) { return func(s *scene) { s.record.Known.Outcome = o } }
	aSays := func(o wire.Outcome) func(*scene) {
		return func(s *scene) { s.a.Outcomes = map[uint64]wire.Outcome{740: o} }
	}
	promotedAt := func(end uint64) func(*scene) {
		return func(s *scene) {
			s.a.Listing.History = rm.History{Term: 3, Position: 200, Ancestors: []rm.Ancestor{{Store: 10, Term: 2, End: end}}}
		}
	}
	var (
		committed, aborted = wire.Committed, wire.Aborted
		noRoster           = func(s *scene) { s.record.Known.Roster = nil }
		restarted          = func(s *scene) { s.a.StartedMs = tx.StartMs + 1 }
		unreachable        = func(s *scene) { s.Databases = s.Databases[:1] }
		stray              = func(s *scene) { s.b.Listing.Branches[0].Branch = 9 }
		nothingInB         = func(s *scene) { s.b.Listing.Branches = nil }
		lineageLost        = func(s *scene) { s.a.Listing.History.Term = 3 }
	)
	const cannotTell, wrongServer = "undecided b:prepared a:absent", "undecided b:prepared a:unknown"
	for name, c := range map[string]struct {
		changes changes
		want    string
	}{
		"nobody knows of it":           {changes{noRoster}, "undecided b:prepared"},
		"a branch is absent":           {nil, cannotTell},
		"a survivor knows of a commit": {changes{knows(committed), unreachable}, "committed b:prepared>committed a:unknown"},
		"a survivor knows of an abort": {changes{knows(aborted), noRoster}, "aborted b:prepared>aborted"},
		"a branch has committed":       {changes{aSays(committed)}, "committed b:prepared>committed a:committed"},
		"a branch has rolled back":     {changes{aSays(aborted)}, "aborted b:prepared>aborted a:rolled_back"},

		"the server has restarted":            {changes{aSays(committed), restarted}, cannotTell},
		"the server's start is not known":     {changes{aSays(committed), func(s *scene) { s.a.StartedMs = 0 }}, cannotTell},
		"the origin is not known":             {changes{aSays(committed), func(s *scene) { s.inA.Origin = wire.Origin{} }}, cannotTell},
		"the log ends before the origin":      {changes{aSays(committed), func(s *scene) { s.a.Listing.History.Position = 99 }}, cannotTell},
		"another database":                    {changes{aSays(committed), func(s *scene) { s.a.Listing.Store = 11 }}, wrongServer},
		"a clone under another name":          {changes{aSays(committed), func(s *scene) { s.a.Resource = "c" }}, wrongServer},
		"an earlier primary":                  {changes{aSays(committed), func(s *scene) { s.a.Listing.History.Term = 1 }}, wrongServer},
		"a successor has committed it":        {changes{aSays(committed), promotedAt(150)}, cannotTell},
		"a successor that ends at the origin": {changes{aSays(committed), promotedAt(100)}, cannotTell},
		"a successor agrees with a survivor":  {changes{knows(committed), aSays(committed), promotedAt(150)}, "committed b:prepared>committed a:absent"},
		"a successor has aborted it":          {changes{aSays(aborted), promotedAt(150)}, cannotTell},
		"a successor that lagged":             {changes{aSays(committed), promotedAt(99)}, cannotTell},
		"a successor of unknown descent":      {changes{aSays(committed), lineageLost}, cannotTell},
		"a rollback that is below the fence":  {changes{aSays(aborted), func(s *scene) { s.survivor.FenceMs = 7000 }}, cannotTell},

		"a commit has lost a branch":      {changes{knows(committed), promotedAt(99)}, "committed b:prepared>committed a:lost"},
		"a commit may have lost one":      {changes{knows(committed), lineageLost, nothingInB}, "committed a:unknown b:absent"},
		"a listing is incomplete":         {changes{func(s *scene) { s.a.Listing.Complete = false }}, wrongServer},
		"a stray of a commit":             {changes{knows(committed), stray}, "committed b:prepared>aborted a:absent b:absent"},
		"a stray with no outcome":         {changes{stray}, "undecided b:prepared>aborted a:absent b:absent"},
		"rolled back by hand":             {changes{knows(committed), aSays(aborted)}, "undecided contradicted b:prepared a:rolled_back"},
		"committed by hand":               {changes{knows(aborted), aSays(committed)}, "undecided contradicted b:prepared a:committed"},
		"contradicted by less than proof": {changes{knows(aborted), aSays(committed), restarted}, "undecided contradicted b:prepared a:absent"},

		"all is finished": {changes{knows(committed), aSays(committed), nothingInB}, ""},
		// The nodes abort such a transaction when they find no vote, whatever it has written.
		"a commit in one phase": {changes{knows(aborted), noRoster, nothingInB}, ""},
	} {
		s := newScene()
		for _, change := range c.changes {
			change(s)
		}
		if got := s.judge(); got != c.want {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}
