package status

import (
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/internal/ops/nodeinfo"
	"github.com/paxoscommit/paxoscommit/internal/resource/setup"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A state changes the answer of a healthy node.
type state func(*Answer)

func reportIn(states ...state) Report {
	var answers []Answer
	for i, change := range states {
		a := from(wire.StoreID(i+1), membership(1, 2, 3))
		a.Welcome.WallMs = 1000
		a.Info = &nodeinfo.Reply{Capacity: replica.Capacity{ClusterMs: 1000}, Disk: passed}
		change(&a)
		answers = append(answers, a)
	}
	return reportOf(answers...)
}

var (
	passed   = &nodeinfo.Probe{Done: true}
	pending  = &nodeinfo.Probe{}
	hung     = &nodeinfo.Probe{Done: true, Fault: setup.Fault{What: "no answer"}}
	readOnly = &nodeinfo.Probe{Done: true, Fault: setup.Fault{What: "read-only\x1b"}, Answered: true}
)

func well(*Answer)   {}
func down(a *Answer) { *a = silent }

func TestTheClusterCanCommitOnlyIfAMajorityTakesNewTransactions(t *testing.T) {
	fullDisk := func(a *Answer) { a.Status.Refusing, a.Info = wire.RefusedDisk, nil }
	filling := func(a *Answer) { a.Info.Capacity.Refusing = wire.RefusedFull }
	hungDisk := func(a *Answer) { a.Info.Disk = hung }
	starting := func(a *Answer) { a.Welcome.Serving = false }
	ahead := func(a *Answer) { a.Welcome.WallMs += 100 * 3600_000 }
	const cannot = "The cluster cannot commit: no majority takes new transactions "
	for _, c := range []struct {
		states  []state
		verdict string
	}{
		{[]state{fullDisk, well, well}, "The cluster can commit"},
		{[]state{ahead, well, well}, "The cluster can commit"},
		{[]state{down, starting, well}, "The cluster cannot commit without a majority"},
		{[]state{fullDisk, fullDisk, well}, cannot + "(n1, n2: its disk is nearly full)"},
		{[]state{fullDisk, down, well}, cannot + "(n1: its disk is nearly full; n2: down)"},
		{[]state{filling, well, starting}, cannot + "(n1: " + wire.RefusedFull.String() + "; n3: waiting to hear from a majority)"},
		{[]state{hungDisk, well, hungDisk}, cannot + "(n1, n3: its disk does not complete a write: no answer)"},
		{[]state{ahead, well, down}, cannot + "(n1, n2: the clock of n1 is over 72 hours ahead of the cluster's time; n3: down)"},
	} {
		if r := reportIn(c.states...); r.Verdict() != c.verdict || r.CanCommit != (c.verdict == "The cluster can commit") {
			t.Errorf("got %q and %v, want %q", r.Verdict(), r.CanCommit, c.verdict)
		}
	}
}

// finds is the state of a node that has the resource a. It cannot list that if database is zero.
func finds(database wire.StoreID, p *nodeinfo.Probe) state {
	return func(a *Answer) {
		a.Status.Resources = []wire.ResourceStatus{{Name: "a", Reachable: database != 0, Store: database}}
		a.Info.Sweeps = []nodeinfo.Sweep{{Resource: "a", Probe: p}}
		if database == 0 {
			a.Info.Sweeps[0].Error = "refused"
		}
	}
}

func TestAResourceIsJudgedByTheNodesThatReachIt(t *testing.T) {
	const yes, unknown, refuses = "yes", "unknown", "read-only\ufffd"
	for name, c := range map[string]struct {
		states    []state
		want      string // or the reason
		canCommit bool   // the cluster, which has no other resource
	}{
		"one node is enough":              {[]state{finds(0, hung), finds(7, hung), finds(7, passed)}, yes, true},
		"one URL leads to a standby":      {[]state{finds(0, readOnly), finds(7, passed), well}, yes, true},
		"it refuses":                      {[]state{finds(7, hung), finds(7, readOnly), finds(7, nil)}, refuses, false},
		"every URL leads to a standby":    {[]state{finds(0, readOnly), finds(0, readOnly), down}, refuses, false},
		"it is down":                      {[]state{finds(0, hung), finds(0, nil), well}, "refused", true},
		"it hangs":                        {[]state{finds(7, hung), finds(7, hung), well}, "no answer", true},
		"its sweeps fail":                 {[]state{finds(0, passed), well, well}, "refused", true},
		"only earlier versions reach it":  {[]state{finds(7, nil), finds(7, nil), finds(0, readOnly)}, unknown, true},
		"no probe has ended":              {[]state{finds(7, pending), well, well}, unknown, true},
		"one node finds another database": {[]state{finds(8, passed), finds(7, readOnly), finds(7, readOnly)}, refuses, false},
		"no database has a majority":      {[]state{finds(7, passed), finds(8, passed), down}, "the nodes do not agree on which database it is", false},
	} {
		r := reportIn(c.states...)
		got := r.Resources[0].Reason
		if can := r.Resources[0].CanCommit; can == nil {
			got = unknown
		} else if *can {
			got = yes
		}
		plain := r.Verdict() == "The cluster can commit"
		if got != c.want || r.CanCommit != c.canCommit || plain == r.Resources[0].Blocked() {
			t.Errorf("%s: got %q, %v and %q", name, got, r.CanCommit, r.Verdict())
		}
	}
}
