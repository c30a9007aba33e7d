package replica

import (
	"slices"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A tenant owns one incarnation and some resources.
type tenant struct {
	self      wire.Incarnation
	resources []string
}

func (s tenant) Owns(id wire.Incarnation) bool { return id == s.self }
func (s tenant) May(resource string) bool      { return slices.Contains(s.resources, resource) }

func TestWhatAScopePermits(t *testing.T) {
	const joinedBranch = limit.FirstJoinedBranch + 5
	owner, inA, inB, inBoth := tenant{77, []string{"a"}}, tenant{1, []string{"a"}}, tenant{2, []string{"b"}}, tenant{3, []string{"a", "b"}}
	prepared := func(branch wire.Instance) wire.Vote { return wire.Vote{Instance: branch, Value: wire.ValuePrepared} }
	cast := func(votes ...wire.Vote) wire.Phase2a { return wire.Phase2a{Tx: tx, Epoch: 1, Votes: votes} }
	rosterOf := func(inB wire.Instance) wire.Vote {
		return wire.Vote{Value: wire.ValuePrepared, Roster: []wire.Member{{Branch: 1, Resource: "a"}, {Branch: inB, Resource: "b"}}}
	}
	finished := func(branch wire.Instance) wire.Finished {
		return wire.Finished{Tx: tx, Branches: []wire.Instance{branch}}
	}
	listed := func(branch wire.Instance) func(*rig) {
		return func(r *rig) { r.list(rm.Listing{Branches: []wire.XID{{Tx: tx, Branch: branch}}}) }
	}
	nothing := func(*rig) {}
	twoOwn := func(r *rig) { r.Step(app, cast(rosterOf(2))) }
	oneJoined := func(r *rig) { r.Step(app, cast(rosterOf(joinedBranch))) }
	committed := func(r *rig) {
		r.Step(peer(2), wire.Decided{Tx: tx, Decision: wire.Decision{Outcome: wire.Committed, Roster: rosterOf(2).Roster}})
	}
	overdue := tx
	overdue.StartMs -= int64(tx.TimeoutMs)

	for name, c := range map[string]struct {
		before func(*rig)
		sender tenant
		m      wire.Message
		want   bool
	}{
		"its own commit":                          {nothing, owner, votes, true},
		"a roster with its own branch outside":    {nothing, owner, cast(rosterOf(2), prepared(1)), false},
		"a roster with a joined branch outside":   {nothing, owner, cast(rosterOf(joinedBranch), prepared(1)), true},
		"voting for that joined branch itself":    {nothing, owner, cast(rosterOf(joinedBranch), prepared(joinedBranch)), false},
		"the same in a second message":            {oneJoined, owner, cast(prepared(joinedBranch)), false},
		"a joiner's vote":                         {oneJoined, inB, cast(prepared(joinedBranch)), true},
		"a joiner's vote to abort":                {nothing, inB, cast(wire.Vote{Instance: joinedBranch, Value: wire.ValueAborted}), false},
		"a vote for the initiator's branch":       {nothing, inA, cast(prepared(1)), false},
		"recovering its own":                      {nothing, owner, wire.Recover{Tx: tx}, true},
		"recovering one that nothing is known of": {nothing, inBoth, wire.Recover{Tx: tx}, false},
		"recovering one that is overdue":          {nothing, inB, wire.Recover{Tx: overdue}, true},
		"recovering one wholly inside":            {twoOwn, inBoth, wire.Recover{Tx: tx}, true},
		"recovering one partly inside":            {twoOwn, inB, wire.Recover{Tx: tx}, false},
		"recovering one that it has joined":       {oneJoined, inB, wire.Recover{Tx: tx}, true},
		"the same, by the listing":                {listed(joinedBranch), inA, wire.Recover{Tx: tx}, true},
		"the same, by its vote":                   {func(r *rig) { r.Step(Party{Initiator: inB.self}, cast(prepared(joinedBranch))) }, inB, wire.Recover{Tx: tx}, true},
		"a join in another's resource":            {listed(joinedBranch), inB, wire.Recover{Tx: tx}, false},
		"a listing of the initiator's branch":     {listed(1), inA, wire.Recover{Tx: tx}, false},
		"reporting its own branch":                {twoOwn, owner, finished(1), true},
		"reporting its joined branch":             {oneJoined, inB, finished(joinedBranch), true},
		"reporting its joiner's branch":           {oneJoined, owner, finished(joinedBranch), false},
		"a keeper's report before the commit":     {twoOwn, inB, finished(2), false},
		"a keeper's report after it":              {committed, inB, finished(2), true},
		"a report of another resource":            {committed, inB, finished(1), false},
		"keeping its own resource":                {nothing, inA, wire.Swept{Resource: "a"}, true},
		"keeping another":                         {nothing, inA, wire.Swept{Resource: "b"}, false},
		"listing another's commits":               {nothing, inA, wire.Unfinished{Resource: "b"}, false},
		"recalling for another":                   {nothing, inA, wire.Recall{Tx: tx, Resource: "b"}, false},
	} {
		r := newRig(t, 0)
		r.round(func() {
			c.before(r)
			if got := r.Permits(c.sender, Party{Initiator: c.sender.self}, c.m); got != c.want {
				t.Errorf("%s: permitted is %v", name, got)
			}
		})
	}
}
