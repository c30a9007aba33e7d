package leader

import (
	"cmp"
	"slices"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A Tally counts what acceptors have accepted for one transaction. It is all
// that the initial leader needs, since ballot 0 has no phase 1.
type Tally struct {
	acceptors int
	counts    []count
}

// count is who has accepted one instance's one value of one ballot.
type count struct {
	wire.Accepted
	by ballot.Set
}

// NewTally returns an empty Tally for the given number of acceptors.
func NewTally(acceptors int) Tally { return Tally{acceptors: acceptors} }

// Count adds an acceptor's Phase2b.
func (t *Tally) Count(from ballot.Acceptor, m wire.Phase2b) {
	if t.counts == nil {
		t.counts = make([]count, 0, len(m.Votes))
	}
	for _, v := range m.Votes {
		t.add(from, wire.Accepted{Bal: m.Bal, Vote: v})
	}
}

// Reported adds what an acceptor says that it holds. For a transaction of an earlier
// epoch, a vote may have been copied from another acceptor after a higher ballot had
// begun, and counting it could make a false majority. So such a vote counts only if it is
// at the ballot that the acceptor has promised.
func (t *Tally) Reported(from ballot.Acceptor, m wire.Report) {
	for _, a := range m.Accepted {
		if m.Tx.Epoch >= m.Epoch || a.Bal == m.MBal {
			t.add(from, a)
		} else {
			t.find(a) // Phase2a may still have to propose this value
		}
	}
}

func (t *Tally) add(from ballot.Acceptor, a wire.Accepted) {
	c := t.find(a)
	c.by = c.by.With(from)
}

func (t *Tally) find(a wire.Accepted) *count {
	i := slices.IndexFunc(t.counts, func(c count) bool { return c.Bal == a.Bal && c.Vote.Equal(a.Vote) })
	if i < 0 {
		i = len(t.counts)
		t.counts = append(t.counts, count{Accepted: a})
	}
	c := &t.counts[i]
	// An acceptor of protocol version 1 reports a vote without its origin.
	c.Vote.Origin = cmp.Or(c.Vote.Origin, a.Vote.Origin)
	return c
}

// Decide returns Committed if the roster chose a set and each of its branches chose
// prepared, Aborted if the roster or one of its branches chose aborted, and otherwise
// Undecided.
func (t *Tally) Decide() wire.Decision {
	roster := t.chosen(wire.RosterInstance)
	if roster.Value == wire.ValueAborted {
		return wire.Decision{Outcome: wire.Aborted}
	}
	prepared := 0
	for _, m := range roster.Roster {
		switch t.chosen(m.Branch).Value {
		case wire.ValueAborted:
			return wire.Decision{Outcome: wire.Aborted}
		case wire.ValuePrepared:
			prepared++
		}
	}
	if roster.Value == wire.ValuePrepared && prepared == len(roster.Roster) {
		return wire.Decision{Outcome: wire.Committed, Roster: t.withOrigins(roster.Roster)}
	}
	return wire.Decision{}
}

// withOrigins returns the roster with each branch's origin from its chosen vote. The
// roster is shared, so it is copied before the first change.
func (t *Tally) withOrigins(roster []wire.Member) []wire.Member {
	shared := true
	for i, m := range roster {
		if origin := t.chosen(m.Branch).Origin; origin != (wire.Origin{}) {
			if shared {
				roster, shared = slices.Clone(roster), false
			}
			roster[i].Origin = origin
		}
	}
	return roster
}

// RosterChosen reports whether the roster's instance has chosen a set.
func (t *Tally) RosterChosen() bool { return t.chosen(wire.RosterInstance).Value == wire.ValuePrepared }

// chosen returns the vote that a majority accepted at one ballot, if any.
// Acceptances at different ballots do not add up, even for equal values.
func (t *Tally) chosen(ins wire.Instance) wire.Vote {
	for _, c := range t.counts {
		if c.Vote.Instance == ins && c.by.IsMajority(t.acceptors) {
			return c.Vote
		}
	}
	return wire.Vote{}
}

// latest returns the vote of the highest ballot counted, or aborted if nothing
// was accepted in the instance.
func (t *Tally) latest(ins wire.Instance) wire.Vote {
	var best *count
	for i, c := range t.counts {
		if c.Vote.Instance == ins && (best == nil || best.Bal.Less(c.Bal)) {
			best = &t.counts[i]
		}
	}
	if best == nil {
		return wire.Vote{Instance: ins, Value: wire.ValueAborted}
	}
	return best.Vote
}
