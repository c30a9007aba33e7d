package acceptor

import (
	"reflect"
	"testing"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/wire"
)

var (
	low, high = ballot.Ballot{Round: 1, Boot: 1}, ballot.Ballot{Round: 2, Boot: 1}
	members   = []wire.Member{{Branch: 1}, {Branch: 2}}
	roster    = wire.Vote{Instance: wire.RosterInstance, Value: wire.ValuePrepared, Roster: members}
	noRoster  = wire.Vote{Instance: wire.RosterInstance, Value: wire.ValueAborted}
	yes       = wire.Vote{Instance: 1, Value: wire.ValuePrepared}
	no        = wire.Vote{Instance: 1, Value: wire.ValueAborted}
)

func propose(bal ballot.Ballot, votes ...wire.Vote) wire.Phase2a {
	return wire.Phase2a{Bal: bal, Votes: votes}
}

func TestTranscript(t *testing.T) {
	var zero ballot.Ballot
	other := wire.Vote{Instance: 2, Value: wire.ValuePrepared}
	promise := wire.Phase1b{MBal: low, Accepted: []wire.Accepted{{Vote: yes}}}
	var r Record
	for _, step := range []struct {
		name    string
		request wire.Message
		reply   wire.Message
		sync    bool
	}{
		{"ballot 0 has no phase 1", wire.Phase1a{}, wire.Refused{Reason: wire.RefusedPromised}, false},
		{"a vote", propose(zero, yes), wire.Phase2b(propose(zero, yes)), true},
		{"the vote again", propose(zero, yes), wire.Phase2b(propose(zero, yes)), false},
		{"a second value, with a good one", propose(zero, other, no), wire.Refused{Reason: wire.RefusedConflict}, false},
		{"a promise", wire.Phase1a{Bal: low}, promise, true},
		{"the promise again", wire.Phase1a{Bal: low}, promise, false},
		{"it covers an unheard-of instance", propose(zero, other), wire.Refused{MBal: low, Reason: wire.RefusedPromised}, false},
		{"the promised ballot", propose(low, yes), wire.Phase2b(propose(low, yes)), true},
		{"a higher ballot needs no promise", propose(high, no), wire.Phase2b(propose(high, no)), true},
		{"and is one", wire.Phase1a{Bal: low}, wire.Refused{MBal: high, Reason: wire.RefusedPromised}, false},
		{"only the last vote is kept", wire.Phase1a{Bal: high}, wire.Phase1b{MBal: high, Accepted: []wire.Accepted{{Bal: high, Vote: no}}}, false},
	} {
		var reply wire.Message
		var sync bool
		switch m := step.request.(type) {
		case wire.Phase1a:
			reply, sync = r.Phase1b(m)
		case wire.Phase2a:
			reply, sync = r.Phase2b(m)
		}
		if !reflect.DeepEqual(reply, step.reply) || sync != step.sync {
			t.Fatalf("%s: got %#v, %v; want %#v, %v", step.name, reply, sync, step.reply, step.sync)
		}
	}
}

func TestStrayVotesCannotBlockARecovery(t *testing.T) {
	var r Record
	for ins := range wire.Instance(limit.Instances) {
		r.Phase2b(propose(ballot.Ballot{}, wire.Vote{Instance: 1000 + ins, Value: wire.ValuePrepared}))
	}
	var votes []wire.Vote
	for ins := range wire.Instance(wire.MaxBranches + 1) {
		votes = append(votes, wire.Vote{Instance: ins, Value: wire.ValueAborted})
	}
	if reply, _ := r.Phase2b(propose(low, votes...)); !reflect.DeepEqual(reply, wire.Phase2b(propose(low, votes...))) {
		t.Errorf("the recovery got %#v", reply)
	}
	if len(r.Accepted) != limit.Instances {
		t.Errorf("the record has %d instances, and a Phase1b holds %d", len(r.Accepted), limit.Instances)
	}
}

func TestClosed(t *testing.T) {
	accept := func(bal ballot.Ballot, v wire.Vote) func(*Record) {
		return func(r *Record) { r.Phase2b(propose(bal, v)) }
	}
	finish := func(branches ...wire.Instance) func(*Record) { return func(r *Record) { r.Finish(branches...) } }
	learn := func(d wire.Decision) func(*Record) { return func(r *Record) { r.Learn(d) } }
	voted, committed := accept(ballot.Ballot{}, roster), learn(wire.Decision{Outcome: wire.Committed, Roster: members})
	for name, c := range map[string]struct {
		steps  []func(*Record)
		closed bool
	}{
		"blank":                       {nil, false},
		"one of two finished, twice":  {[]func(*Record){voted, finish(1), finish(1, 7)}, false},
		"both finished":               {[]func(*Record){voted, finish(2), finish(1)}, true},
		"committed, not finished":     {[]func(*Record){committed}, false},
		"committed and finished":      {[]func(*Record){committed, finish(1, 2)}, true},
		"aborted":                     {[]func(*Record){voted, learn(wire.Decision{Outcome: wire.Aborted})}, true},
		"the initiator gave up":       {[]func(*Record){accept(ballot.Ballot{}, noRoster)}, true},
		"a leader only proposed that": {[]func(*Record){accept(low, noRoster)}, false},
	} {
		var r Record
		for _, step := range c.steps {
			step(&r)
		}
		if r.Closed() != c.closed {
			t.Errorf("%s: closed is %v", name, r.Closed())
		}
	}
}

func TestADecisionIsFinal(t *testing.T) {
	var r Record
	aborted := wire.Decision{Outcome: wire.Aborted}
	if !r.Learn(aborted) || r.Learn(aborted) {
		t.Error("a decision must be news exactly once")
	}
	if reply, _ := r.Phase2b(propose(high, roster)); !reflect.DeepEqual(reply, wire.Decided{Decision: aborted}) {
		t.Errorf("a late proposal got %#v", reply)
	}
	defer func() {
		if recover() == nil {
			t.Error("a second decision was taken")
		}
	}()
	r.Learn(wire.Decision{Outcome: wire.Committed, Roster: members})
}
