package sweep

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

var (
	tx     = wire.TxID{Cluster: 7, Epoch: 1, StartMs: 1000, TimeoutMs: 1000}
	xid    = wire.XID{Tx: tx, Branch: 1}
	member = wire.Member{Branch: 1, Resource: "a", Store: 5, Serial: 70, Origin: wire.Origin{Term: 2, Position: 100}}
)

func TestWhatAnAbsenceMeans(t *testing.T) {
	unnumbered, released, untermed := member, member, member
	unnumbered.Serial, released.Origin, untermed.Origin.Term, untermed.Serial = 0, wire.Origin{}, 0, 0
	after := func(database wire.StoreID, term, end uint64) []rm.Ancestor {
		return []rm.Ancestor{{Store: database, Term: term, End: end}}
	}
	for name, c := range map[string]struct {
		database wire.StoreID
		history  rm.History
		member   wire.Member
		want     Finding
	}{
		"the same server":              {5, rm.History{Term: 2, Position: 100}, member, Finished},
		"restored to before it":        {5, rm.History{Term: 2, Position: 99}, member, Lost},
		"another database":             {6, rm.History{Term: 2, Position: 200}, member, Elsewhere},
		"a former primary":             {5, rm.History{Term: 1, Position: 200}, member, Superseded},
		"a standby that had its start": {5, rm.History{Term: 3, Position: 200, Ancestors: after(5, 2, 100)}, member, FinishedIfCommitted},
		"a standby that had it":        {5, rm.History{Term: 3, Position: 200, Ancestors: after(5, 2, 100)}, unnumbered, Finished},
		"a standby that lagged":        {5, rm.History{Term: 3, Position: 200, Ancestors: after(5, 2, 99)}, member, Lost},
		"two failovers":                {5, rm.History{Term: 4, Position: 200, Ancestors: after(5, 3, 150)}, member, Unproven},
		"no origin":                    {5, rm.History{Term: 3}, released, Finished},
		"a replica that had it":        {6, rm.History{Ancestors: after(5, 0, 100)}, untermed, Finished},
		"a replica that lagged":        {6, rm.History{Position: 200, Ancestors: after(5, 0, 99)}, untermed, Lost},
	} {
		if got := Weigh(rm.Listing{Store: c.database, History: c.history}, c.member); got != c.want {
			t.Errorf("%s: finding %d, want %d", name, got, c.want)
		}
	}
}

// A rig lists a resource every half second. The nodes have forgotten every transaction.
type rig struct {
	*Sweep
	t      *testing.T
	now    time.Duration
	unsure bool // the members answer that they cannot tell
}

func newRig(t *testing.T) *rig { return &rig{Sweep: New(tx.Cluster), t: t} }

func (r *rig) begin() Request {
	r.t.Helper()
	r.now += 500 * time.Millisecond
	request, due := r.Begin(r.now, 10_000+r.now.Milliseconds())
	if !due {
		r.t.Fatalf("no listing is due at %v", r.now)
	}
	return request
}

// answer returns the outcomes that the listing has the sweep order.
func (r *rig) answer(result Result) (ordered []wire.Outcome) {
	r.t.Helper()
	if _, err := r.Listed(r.now, result, 0, func(wire.TxID, time.Duration) (wire.Decision, bool) { return wire.Decision{}, true }); err != nil {
		r.t.Fatal(err)
	}
	for o, ok := r.Next(); ok; o, ok = r.Next() {
		ordered = append(ordered, o.Outcome)
		r.Done(o.XID)
	}
	return ordered
}

func listing(h rm.History, branches ...wire.XID) Result {
	return Result{Listing: rm.Listing{Store: 5, Complete: true, History: h, Branches: branches}}
}

// lists gives the same listing for long enough to open a case, and returns the first order.
func (r *rig) lists(result Result) wire.Outcome {
	r.t.Helper()
	for range 7 {
		r.begin()
		if ordered := r.answer(result); ordered != nil {
			return ordered[0]
		}
		if r.unsure && slices.Contains(r.Drain().Recall, tx) {
			r.Recalled(0, 1, wire.Recalled{Tx: tx, Epoch: 1})
		}
	}
	return wire.Undecided
}

func TestWhichForgottenBranchesRollBackThoughNobodyRecallsThem(t *testing.T) {
	first := rm.History{Run: 1, Term: 1, Position: 50}
	for name, c := range map[string]struct {
		before, after rm.History
		partial, fail bool
		held          bool
	}{
		"a late prepare":                         {before: first, after: first},
		"an interruption":                        {before: first, after: first, fail: true, held: true},
		"a late prepare in a database of no run": {},
		"a restart":                              {before: first, after: rm.History{Run: 2, Term: 1, Position: 50}, held: true},
		"a failover":                             {before: first, after: rm.History{Run: 1, Term: 2, Position: 50}, held: true},
		"a log that went backwards":              {before: first, after: rm.History{Run: 1, Term: 1, Position: 49}, held: true},
		"an outage of a database of no run":      {fail: true, held: true},
		"a partial listing before":               {before: first, after: first, partial: true, held: true},
	} {
		r, before := newRig(t), listing(c.before)
		r.unsure, before.Complete = true, !c.partial
		if r.lists(before); c.fail {
			r.begin()
			r.Failed(r.now)
		}
		want := map[bool]wire.Outcome{false: wire.Aborted, true: wire.Undecided}[c.held]
		if got := r.lists(listing(c.after, xid)); got != want || r.HasCase(wire.Case{Tx: tx, Kind: wire.CaseHeld}) != c.held {
			t.Errorf("%s: the order is %v, want %v, and a case only if there is none", name, got, want)
		}
	}
}

func TestWhatTheMembersRecallDecidesAHeldBranch(t *testing.T) {
	absent, unsure := wire.Recalled{Tx: tx, Epoch: 1, Absent: true}, wire.Recalled{Tx: tx, Epoch: 1}
	later := wire.Recalled{Tx: tx, Epoch: 2, Absent: true}
	commit := func(roster ...wire.Member) wire.Recalled {
		return wire.Recalled{Tx: tx, Epoch: 1, Decision: wire.Decision{Outcome: wire.Committed, Roster: roster}}
	}
	for name, c := range map[string]struct {
		answers []wire.Recalled
		want    wire.Outcome
	}{
		"a majority has no vote": {[]wire.Recalled{absent, unsure, absent}, wire.Aborted},
		"only one is sure":       {[]wire.Recalled{absent, unsure, unsure}, wire.Undecided},
		"two epochs":             {[]wire.Recalled{absent, later}, wire.Undecided},
		"one has the commit":     {[]wire.Recalled{absent, commit(member)}, wire.Committed},
		"it is off the roster":   {[]wire.Recalled{commit(wire.Member{Branch: 2})}, wire.Aborted},
	} {
		r, back := newRig(t), listing(rm.History{Run: 1}, xid)
		if r.lists(back); !slices.Contains(r.Drain().Recall, tx) {
			t.Fatal("the members are not asked")
		}
		for from, m := range c.answers {
			r.Recalled(ballot.Acceptor(from), 3, m)
		}
		if got := r.lists(back); got != c.want {
			t.Errorf("%s: the order is %v, want %v", name, got, c.want)
		}
	}
}

func TestAnOverrideFinishesOnlyAHeldBranch(t *testing.T) {
	r, back := newRig(t), listing(rm.History{Run: 1}, xid)
	r.unsure = true
	r.begin()
	if r.answer(back); r.Override(tx, wire.Aborted) {
		t.Error("it is taken before the members have had time to answer")
	}
	if r.lists(back); !r.Override(tx, wire.Committed) || r.lists(back) != wire.Committed {
		t.Error("it does not commit the held branch")
	}
}

func TestATentativeListingProvesNothing(t *testing.T) {
	r, peeked := newRig(t), listing(rm.History{Run: 1, Term: 2, Position: 200})
	confirmed := peeked
	peeked.Tentative = true
	r.begin()
	r.answer(confirmed)
	needed := r.NeedsFromMs()
	if r.begin(); r.answer(peeked) != nil || r.Finished(r.now, tx, member, 0) || r.NeedsFromMs() != needed {
		t.Error("it counts")
	}
	for range 2 {
		if !r.begin().Confirm {
			t.Fatal("the next listing does not ask the standbys")
		}
		r.Failed(r.now)
	}
	r.begin()
	if r.answer(confirmed); !r.Finished(r.now, tx, member, 0) || r.NeedsFromMs() <= needed || r.begin().Confirm {
		t.Error("a confirmed listing does not settle it")
	}
}

func TestTheSerialDecidesAFailoverInTheMiddleOfAPrepare(t *testing.T) {
	for _, outcome := range []wire.Outcome{wire.Committed, wire.Aborted, wire.Undecided} {
		r := newRig(t)
		promoted := listing(rm.History{Run: 1, Term: 3, Position: 200, Ancestors: []rm.Ancestor{{Store: 5, Term: 2, End: 100}}})
		finished := false
		for range 7 {
			promoted.Outcomes = nil
			if slices.Contains(r.begin().Serials, member.Serial) {
				promoted.Outcomes = map[uint64]wire.Outcome{member.Serial: outcome}
			}
			r.answer(promoted)
			finished = r.Finished(r.now, tx, member, 0)
		}
		if lost := r.HasCase(wire.Case{Tx: tx, Kind: wire.CaseLost}); finished != (outcome == wire.Committed) || lost == finished {
			t.Errorf("with the outcome %v: finished %v, lost %v", outcome, finished, lost)
		}
	}
}

func TestAFormerPrimaryIsRefused(t *testing.T) {
	for name, c := range map[string]struct{ own, others uint64 }{"by its own listing": {2, 0}, "by a peer's": {1, 2}} {
		r := newRig(t)
		r.lists(listing(rm.History{Run: 1, Term: c.own}))
		r.begin()
		_, err := r.Listed(r.now, listing(rm.History{Run: 2, Term: 1}), c.others, nil)
		if !errors.Is(err, SupersededError{1, 2}) || r.Status("a").Reachable || r.NeedsFromMs() != 0 {
			t.Errorf("%s: %v, %+v", name, err, r.Status("a"))
		}
	}
}

// An operator may have closed a commit whose branch the nodes could not reach.
func TestEvenALateBranchWaitsForWhatTheMembersRecall(t *testing.T) {
	r, h := newRig(t), rm.History{Run: 1}
	r.lists(listing(h))
	if got := r.lists(listing(h, xid)); got != wire.Undecided {
		t.Fatalf("before any answer the order is %v", got)
	}
	r.Recalled(0, 3, wire.Recalled{Tx: tx, Epoch: 1, Decision: wire.Decision{Outcome: wire.Committed, Roster: []wire.Member{member}}})
	if got := r.lists(listing(h, xid)); got != wire.Committed {
		t.Errorf("the order is %v", got)
	}
}

func TestALateBranchRollsBackUnderNodesThatNeverAnswer(t *testing.T) {
	r, h := newRig(t), rm.History{Run: 1}
	r.lists(listing(h))
	if r.lists(listing(h, xid)); r.lists(listing(h, xid)) != wire.Aborted {
		t.Error("it stays prepared")
	}
}

func TestManyOrphansOpenNoCaseWhileTheyWaitToBeRecalled(t *testing.T) {
	r, back := newRig(t), listing(rm.History{Run: 1})
	for counter := range uint64(10 * maxRecalls) {
		back.Branches = append(back.Branches, wire.XID{Tx: wire.TxID{Cluster: tx.Cluster, Counter: counter}, Branch: 1})
	}
	var ordered []wire.Outcome
	for range 11 {
		r.begin()
		ordered = r.answer(back)
		found := r.Drain()
		for _, id := range found.Recall {
			r.Recalled(0, 1, wire.Recalled{Tx: id, Epoch: 1, Absent: true})
		}
		if len(found.Opened) > 0 {
			t.Fatalf("%d cases open", len(found.Opened))
		}
	}
	if len(ordered) < maxRecalls {
		t.Errorf("the last listing gives %d orders", len(ordered))
	}
}

func TestABranchThatARestoreLostStaysLostAsTheLogGrows(t *testing.T) {
	at := func(run, position uint64) Result { return listing(rm.History{Run: run, Term: 2, Position: position}) }
	for name, c := range map[string]struct{ before, whileKnown []Result }{
		"the commit was known at the time": {nil, []Result{at(2, 50), at(2, 500)}},
		"it was learned later":             {[]Result{at(1, 200), at(2, 50)}, []Result{at(2, 500)}},
	} {
		r := newRig(t)
		for _, l := range c.before {
			r.lists(l)
		}
		for _, l := range slices.Concat(c.whileKnown, slices.Repeat([]Result{at(3, 600)}, 5)) {
			r.begin()
			if r.answer(l); r.Finished(r.now, tx, member, 0) {
				t.Fatalf("%s: it is finished at %+v", name, l.History)
			}
		}
		if !r.HasCase(wire.Case{Tx: tx, Kind: wire.CaseLost}) {
			t.Errorf("%s: there is no case", name)
		}
	}
}

func TestAFailoverOpensNoCaseBeforeTheMembersAreAskedAgain(t *testing.T) {
	r := newRig(t)
	r.begin()
	r.answer(listing(rm.History{Run: 1}, xid))
	for range 6 {
		r.begin()
		r.Failed(r.now)
	}
	r.begin()
	if r.answer(listing(rm.History{Run: 2}, xid)); len(r.Drain().Opened) > 0 {
		t.Error("a case opens")
	}
}
