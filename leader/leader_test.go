package leader

import (
	"reflect"
	"testing"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/wire"
)

var (
	roster   = wire.Vote{Instance: wire.RosterInstance, Value: wire.ValuePrepared, Roster: []wire.Member{{Branch: 1}, {Branch: 2}}}
	noRoster = no(wire.RosterInstance)
)

func yes(ins wire.Instance) wire.Vote { return wire.Vote{Instance: ins, Value: wire.ValuePrepared} }
func no(ins wire.Instance) wire.Vote  { return wire.Vote{Instance: ins, Value: wire.ValueAborted} }

func accepted(round uint64, votes ...wire.Vote) (all []wire.Accepted) {
	for _, v := range votes {
		all = append(all, wire.Accepted{Bal: ballot.Ballot{Round: round}, Vote: v})
	}
	return all
}

func TestDecide(t *testing.T) {
	type reply struct {
		from  ballot.Acceptor
		round uint64
		votes []wire.Vote
	}
	all := []wire.Vote{roster, yes(1), yes(2)}
	majority := func(votes ...wire.Vote) []reply { return []reply{{0, 0, votes}, {2, 0, votes}} }
	for name, c := range map[string]struct {
		replies []reply
		want    wire.Outcome
	}{
		"all prepared":                  {majority(all...), wire.Committed},
		"one acceptor, twice":           {[]reply{{0, 0, all}, {0, 0, all}}, wire.Undecided},
		"two acceptors, at two ballots": {[]reply{{0, 0, all}, {1, 1, all}}, wire.Undecided},
		"a branch has not voted":        {majority(roster, yes(1)), wire.Undecided},
		"no roster yet":                 {majority(yes(1), no(2)), wire.Undecided},
		"a branch aborted":              {majority(roster, no(2)), wire.Aborted},
		"the roster aborted":            {majority(noRoster, yes(1), yes(2)), wire.Aborted},
		"one off the roster aborted":    {majority(roster, yes(1), yes(2), no(3)), wire.Committed},
		"each instance by its majority": {append(majority(roster, yes(1)), reply{1, 1, all[2:]}, reply{2, 1, all[2:]}), wire.Committed},
	} {
		tally := NewTally(3)
		for _, r := range c.replies {
			tally.Count(r.from, wire.Phase2b{Bal: ballot.Ballot{Round: r.round}, Votes: r.votes})
		}
		if got := tally.Decide().Outcome; got != c.want {
			t.Errorf("%s: %v, want %v", name, got, c.want)
		}
	}
}

func TestPhase2a(t *testing.T) {
	bal := ballot.Ballot{Round: 9}
	for name, c := range map[string]struct {
		first, second []wire.Accepted
		want          []wire.Vote
	}{
		"nothing accepted":        {nil, nil, []wire.Vote{noRoster}},
		"votes but no roster":     {accepted(0, yes(1), yes(2)), nil, []wire.Vote{noRoster}},
		"one acceptor has it all": {nil, accepted(0, roster, yes(1), yes(2), yes(3)), []wire.Vote{roster, yes(1), yes(2)}},
		"a vote is missing":       {accepted(0, roster), accepted(0, yes(2)), []wire.Vote{roster, no(1), yes(2)}},
		"the later ballot wins":   {accepted(2, noRoster), accepted(0, roster, yes(1), yes(2)), []wire.Vote{noRoster}},
	} {
		r := NewRecovery(wire.TxID{}, bal, 3)
		r.Promised(0, wire.Phase1b{MBal: bal, Accepted: c.first})
		r.Promised(2, wire.Phase1b{MBal: ballot.Ballot{Round: 8}})
		if _, ok := r.Phase2a(); ok {
			t.Errorf("%s: proposed on one promise and one for another ballot", name)
		}
		r.Promised(1, wire.Phase1b{MBal: bal, Accepted: c.second})
		first, _ := r.Phase2a()
		r.Promised(2, wire.Phase1b{MBal: bal, Accepted: accepted(8, roster, yes(1), no(2))})
		again, _ := r.Phase2a()
		if !reflect.DeepEqual(first.Votes, c.want) || !reflect.DeepEqual(again, first) {
			t.Errorf("%s: proposed %v and then %v, want %v", name, first.Votes, again.Votes, c.want)
		}
	}
}

func TestPromisesCanShowTheDecision(t *testing.T) {
	bal := ballot.Ballot{Round: 1}
	r := NewRecovery(wire.TxID{}, bal, 3)
	for a := range ballot.Acceptor(2) {
		r.Promised(a, wire.Phase1b{MBal: bal, Accepted: accepted(0, roster, yes(1), yes(2))})
	}
	if got := r.Decide(); !got.Equal(wire.Decision{Outcome: wire.Committed, Roster: roster.Roster}) {
		t.Errorf("got %v", got)
	}
}
