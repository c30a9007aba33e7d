package replica

import (
	"slices"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/core/locks"
	"github.com/paxoscommit/paxoscommit/internal/core/sweep"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

var branch = wire.XID{Tx: tx, Branch: 1}

// A urlRig plays the servers that a resource's URLs lead to. Endpoint 0 leads to database 5.
type urlRig struct {
	*rig
	servers  map[int]*rm.Listing // by endpoint; one that has none cannot be reached
	sessions []wire.XID
	stuck    bool // no order succeeds
	last     Output
	dropped  []Dropped
	cases    []Case
}

func server(database wire.StoreID, h rm.History, branches ...wire.XID) *rm.Listing {
	return &rm.Listing{Store: database, Complete: true, History: h, Branches: branches}
}

func newURLRig(t *testing.T, first *rm.Listing) *urlRig {
	r := &urlRig{rig: &rig{t: t}, servers: map[int]*rm.Listing{0: first}}
	cfg := config(0, &r.store)
	cfg.Watched = cfg.Resources
	r.Replica = New(cfg)
	r.step(func() { r.Step(peer(2), confirming) })
	r.run(2 * time.Second)
	return r
}

// step answers the calls of the last round, and then has the event.
func (r *urlRig) step(event func()) {
	lists, looks, orders := slices.Clone(r.last.Lists), slices.Clone(r.last.Looks), slices.Clone(r.last.Orders)
	r.last = r.round(func() {
		for _, l := range lists {
			if s := r.servers[l.Resource]; s == nil {
				r.ListFailed(l.Resource)
			} else {
				_ = r.Listed(l.Resource, sweep.Result{Listing: *s}) // a refusal shows in the phases
			}
		}
		for _, l := range looks {
			r.Looked(l.Resource, locks.Snapshot{Branches: r.sessions}, r.servers[l.Resource] != nil)
		}
		for _, o := range orders {
			if s := r.servers[o.Resource]; s != nil && !r.stuck {
				s.Branches = nil
			}
			r.Done(o)
		}
		r.Step(app, wire.Heartbeat{})
		event()
	})
	r.dropped = append(r.dropped, r.last.Dropped...)
	r.cases = append(r.cases, r.last.Cases...)
}

func (r *urlRig) run(d time.Duration) {
	for end := r.now + d; r.now < end; {
		r.step(func() {})
	}
}

func (r *urlRig) changeURL(to *rm.Listing) {
	r.step(func() { r.servers[r.OpenEndpoint("a", true)] = to })
}

func (r *urlRig) remove() { r.step(func() { r.RemoveResource("a") }) }

func (r *urlRig) commit() {
	r.step(func() {
		r.Step(peer(1), wire.Decided{Tx: tx, Decision: wire.Decision{Outcome: wire.Committed, Roster: roster}})
	})
}

func (r *urlRig) unfinished() bool { t := r.table.byID[tx]; return t != nil && t.Unfinished() }

// expect lets more than the grace pass, and checks the phases and all that has been dropped.
func (r *urlRig) expect(when string, phases []Phase, dropped ...Dropped) {
	r.t.Helper()
	r.run(retireGrace + 3*time.Second)
	var got []Phase
	for _, e := range r.Endpoints() {
		got = append(got, e.Phase)
	}
	if !slices.Equal(got, phases) || !slices.Equal(r.dropped, dropped) {
		r.t.Fatalf("%s: the endpoints are %+v, with %v dropped; want the phases %v and %v", when, r.Endpoints(), r.dropped, phases, dropped)
	}
}

func TestWhichURLStays(t *testing.T) {
	old := rm.History{Run: 1, Term: 2, Position: 100}
	successor := rm.History{Run: 2, Ancestors: []rm.Ancestor{{Store: 5, End: 100}}}
	superseded := []Dropped{{0, DropSuperseded}}
	for name, c := range map[string]struct {
		to      *rm.Listing
		oldDies bool
		phases  []Phase
		dropped []Dropped
	}{
		"the same server":           {server(5, old, branch), false, []Phase{Active}, superseded},
		"a promoted standby":        {server(5, rm.History{Run: 2, Term: 3}, branch), false, []Phase{Active}, superseded},
		"a promoted replica":        {server(6, successor, branch), false, []Phase{Active}, superseded},
		"nothing":                   {nil, false, []Phase{Active, Pending}, nil},
		"a former primary":          {server(5, rm.History{Run: 2, Term: 1}), false, []Phase{Active, Pending}, nil},
		"another database":          {server(6, old), false, []Phase{Retiring, Active}, nil},
		"another, and the old dies": {server(6, old), true, []Phase{Retiring, Active}, nil},
		"a copy":                    {server(5, rm.History{Run: 2, Term: 2, Position: 200}), false, []Phase{Retiring, Active}, nil},
	} {
		t.Run(name, func(t *testing.T) {
			r := newURLRig(t, server(5, old, branch))
			r.stuck = true
			r.commit()
			if c.oldDies {
				delete(r.servers, 0)
			}
			r.changeURL(c.to)
			if r.expect("with a branch in doubt", c.phases, c.dropped...); !r.unfinished() {
				t.Fatal("the branch is prepared, and counts as finished")
			}
			r.stuck = false
			if r.run(10 * time.Second); r.unfinished() != (c.oldDies && c.dropped == nil) {
				t.Errorf("unfinished: %v", r.unfinished())
			}
			if retiring := r.inPhase("a", Retiring) >= 0; retiring != r.unfinished() || len(r.Status().Resources) != 1 {
				t.Errorf("at the end the endpoints are %+v, and the status has %+v", r.Endpoints(), r.Status().Resources)
			}
		})
	}
}

// changeToALookalike has a commit wait for a branch, and a new URL lead to a server with the same
// identity in another run, while the old URL fails. It returns the old server.
func changeToALookalike(t *testing.T, oldHolds, newHolds []wire.XID) (*urlRig, *rm.Listing) {
	old := server(5, rm.History{Run: 1, Term: 2, Position: 100}, oldHolds...)
	r := newURLRig(t, old)
	delete(r.servers, 0)
	r.commit()
	r.changeURL(server(5, rm.History{Run: 2, Term: 2, Position: 200}, newHolds...))
	return r, old
}

func TestAPassingFaultDoesNotMakeACopyTheDatabase(t *testing.T) {
	for name, c := range map[string]struct {
		listed []wire.XID
		outage time.Duration
	}{
		"a branch that was listed":       {[]wire.XID{branch}, 2 * goneAfter},
		"one that was prepared too late": {nil, goneAfter / 2},
	} {
		t.Run(name, func(t *testing.T) {
			r, old := changeToALookalike(t, c.listed, nil)
			r.run(c.outage)
			if r.expect("while the old URL fails", []Phase{Retiring, Active}); !r.unfinished() {
				t.Fatal("the branch is prepared, and counts as finished")
			}
			r.servers[0], old.Branches = old, []wire.XID{branch}
			if r.expect("once it is back", []Phase{Active}, Dropped{0, DropDrained}); r.unfinished() || len(old.Branches) > 0 {
				t.Errorf("unfinished %v, prepared %v", r.unfinished(), old.Branches)
			}
		})
	}
}

func TestANewURLForAServerThatHasRestarted(t *testing.T) {
	r, _ := changeToALookalike(t, []wire.XID{branch}, []wire.XID{branch})
	if r.run(5 * time.Second); r.unfinished() {
		t.Error("a branch that the new URL has finished waits for the old one")
	}
	r.run(goneAfter)
	r.expect("when the branch was still there", []Phase{Active}, Dropped{0, DropSuperseded})

	r, _ = changeToALookalike(t, []wire.XID{branch}, nil)
	r.run(goneAfter)
	r.step(func() {
		if err := r.Override(wire.Override{Tx: tx, Resource: "a", Outcome: wire.Committed}); err != nil {
			t.Fatal(err)
		}
	})
	if r.expect("when an operator has closed it", []Phase{Active}, Dropped{0, DropSuperseded}); r.unfinished() {
		t.Error("the commit still waits")
	}
}

func TestServersThatNameNoRunMayBeCopies(t *testing.T) {
	old := server(5, rm.History{}, branch)
	r := newURLRig(t, old)
	r.stuck = true
	r.commit()
	r.changeURL(server(5, rm.History{}))
	if r.expect("with a branch in doubt", []Phase{Retiring, Active}); !r.unfinished() {
		t.Fatal("the branch is prepared, and counts as finished")
	}
	r.stuck = false
	if r.expect("at the end", []Phase{Active}, Dropped{0, DropDrained}); r.unfinished() || len(old.Branches) > 0 {
		t.Errorf("unfinished %v, prepared %v", r.unfinished(), old.Branches)
	}
}

// load keeps a new transaction's branch prepared in the server, and its commit waiting, for
// longer than the grace.
func (r *urlRig) load(s *rm.Listing, resource string) {
	d := wire.Decision{Outcome: wire.Committed, Roster: []wire.Member{{Branch: 1, Resource: resource, Store: s.Store}}}
	r.stuck = true
	for end := r.now + 2*retireGrace; r.now < end; {
		id := tx
		id.StartMs = r.wallMs
		s.Branches = []wire.XID{{Tx: id, Branch: 1}}
		r.step(func() { r.Step(peer(1), wire.Decided{Tx: id, Decision: d}) })
	}
}

func TestNewTransactionsKeepOnlyTheURLThatTheyNeed(t *testing.T) {
	for name, c := range map[string]struct {
		run, newRun  uint64
		newName, use string
		dropped      bool
	}{
		"a rename":                  {1, 1, "b", "b", true},
		"a rename that is not used": {1, 1, "b", "a", false},
		"a clone by another name":   {1, 2, "b", "b", false},
		"a new password and no run": {0, 0, "a", "a", true},
	} {
		t.Run(name, func(t *testing.T) {
			s := server(5, rm.History{Run: c.run})
			r, next := newURLRig(t, s), s
			if c.newRun != c.run {
				next = server(5, rm.History{Run: c.newRun})
			}
			r.step(func() { r.servers[r.OpenEndpoint(c.newName, true)] = next })
			if c.newName != "a" {
				r.remove()
			}
			if r.load(s, c.use); slices.Contains(r.dropped, Dropped{0, DropDrained}) != c.dropped {
				t.Errorf("the endpoints are %+v, with %v dropped", r.Endpoints(), r.dropped)
			}
		})
	}
}

func TestARemovalJustAfterANewPassword(t *testing.T) {
	s := server(5, rm.History{Run: 1})
	r := newURLRig(t, s)
	delete(r.servers, 0)
	r.changeURL(s)
	for r.inPhase("a", Pending) >= 0 {
		r.step(func() {})
	}
	r.remove()
	r.expect("after the grace", nil, Dropped{0, DropSuperseded}, Dropped{1, DropDrained})
}

func TestANewURLIsNoWayBackToAReplacedServer(t *testing.T) {
	r := newURLRig(t, server(6, rm.History{Ancestors: []rm.Ancestor{{Store: 5}}}))
	r.changeURL(server(5, rm.History{}))
	r.expect("with no terms to go by", []Phase{Active, Pending})
}

func TestANewURLKeepsWhatIsKnownOfARestore(t *testing.T) {
	s := server(5, rm.History{Run: 1, Term: 1, Position: 100})
	r := newURLRig(t, s)
	s.History = rm.History{Run: 2, Term: 1, Position: 50}
	r.run(time.Second)
	s.History.Position = 200 // new writes have covered the traces
	r.changeURL(s)
	r.expect("after the change", []Phase{Active}, Dropped{0, DropSuperseded})
	lost := []wire.Member{{Branch: 1, Resource: "a", Store: 5, Origin: wire.Origin{Term: 1, Position: 80}}}
	r.step(func() {
		r.Step(peer(1), wire.Decided{Tx: tx, Decision: wire.Decision{Outcome: wire.Committed, Roster: lost}})
	})
	if r.run(5 * time.Second); !r.unfinished() || len(r.cases) != 1 {
		t.Errorf("a branch that the restore has lost: unfinished %v, cases %v", r.unfinished(), r.cases)
	}
}

func TestARemovedResourceWaitsForWorkThatPreparesLate(t *testing.T) {
	s := server(5, rm.History{})
	r := newURLRig(t, s)
	r.sessions = []wire.XID{branch}
	r.remove()
	r.expect("while a transaction is at work", []Phase{Retiring})
	r.sessions, s.Branches = nil, []wire.XID{branch}
	r.expect("once it has prepared", []Phase{Retiring})
	s.Tentative = true
	r.commit()
	r.expect("until the standbys have its commit", []Phase{Retiring})
	s.Tentative = false
	r.expect("at the end", nil, Dropped{0, DropDrained})
	if r.unfinished() || len(r.state.Archives) > 0 || len(r.Status().Resources) > 0 {
		t.Errorf("unfinished %v, archives %v, status %v", r.unfinished(), r.state.Archives, r.Status().Resources)
	}

	// Calls that were under way end after the drop, when another resource has the same index.
	r.step(func() {
		r.OpenEndpoint("b", true)
		r.list(*s)
		r.Looked(0, locks.Snapshot{}, true)
	})
	if r.Status().Resources[0].Reachable {
		t.Error("a dropped endpoint's listing has counted for another")
	}
}

func TestARemovedResourceIsSweptThroughTheGrace(t *testing.T) {
	r := newURLRig(t, server(5, rm.History{}))
	r.remove()
	if r.run(retireGrace); len(r.dropped) > 0 {
		t.Fatal("it is dropped while a prepare may be under way")
	}
	r.expect("afterwards", nil, Dropped{0, DropDrained})
}

func TestTheWayOutOfAnUnreachableResource(t *testing.T) {
	r := newURLRig(t, server(5, rm.History{}, branch))
	delete(r.servers, 0)
	r.commit()
	r.remove()
	r.now += 2 * giveUpAfter
	r.expect("with a commit waiting", []Phase{Retiring})
	r.step(func() {
		if err := r.Override(wire.Override{Tx: tx, Resource: "a", Outcome: wire.Committed}); err != nil {
			t.Fatal(err)
		}
	})
	r.expect("once that is closed", nil, Dropped{0, DropUnchecked})

	r = newURLRig(t, server(5, rm.History{}))
	delete(r.servers, 0)
	r.remove()
	r.expect("with nothing known to be in doubt", []Phase{Retiring})

	r = newURLRig(t, nil)
	r.remove()
	r.expect("a URL that has never worked", nil, Dropped{0, DropUnchecked})
}
