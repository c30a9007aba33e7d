package product

import (
	"slices"

	"github.com/paxoscommit/paxoscommit/chaos/internal/explore"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

type property = explore.Property[state, action]

func (m *model) properties() []property {
	if m.VoteMissing {
		return []property{{Name: "AC1: all decisions and all branches on the roster agree", Always: m.agree, Fails: m.Acceptors >= 3}}
	}
	all := []property{
		{Name: "AC1: all decisions and all branches on the roster agree", Always: m.agree},
		{Name: "AC2: no branch changes its outcome", Step: m.final},
		{Name: "AC3: a commit has every vote", Always: m.unanimous},
		{Name: "an instance chooses at most one value", Always: func(s state) bool {
			c := m.chosen(s)
			return !slices.ContainsFunc(c[:], values.several)
		}},
		{Name: "a decision rests on values that a majority accepted at one ballot", Always: func(s state) bool {
			decided := m.facts(s.net).decided
			return decided == 0 || decided&^m.warranted(m.chosen(s)) == 0
		}},
		{Name: "no reply leaves an acceptor before its state is synced", Always: func(s state) bool {
			return !slices.ContainsFunc(s.acceptors[:m.Acceptors], func(a id) bool { return !m.synced(a) })
		}},
		{Name: "one value is proposed for each instance and ballot", Always: func(s state) bool { return !m.facts(s.net).equivocation }},
		{Name: "after voting prepared, no branch aborts alone", Always: m.bound},
	}
	if m.Stray > 0 {
		all = append(all, property{Name: "a branch off the roster never commits", Always: func(s state) bool {
			return m.outcomes(s.branches[len(m.roster):m.branchCount()])&yes == 0
		}})
	}
	return slices.Concat(all, m.witnesses(), m.liveness())
}

// outcomes returns yes if one of the branches has committed, and no if one has aborted.
func (m *model) outcomes(branches []id) (v values) {
	for _, b := range branches {
		v |= [...]values{wire.Committed: yes, wire.Aborted: no}[m.branches.Get(b).Branch.Outcome()]
	}
	return v
}

func (m *model) agree(s state) bool {
	return !(m.facts(s.net).decided | m.outcomes(s.branches[:len(m.roster)])).several()
}

func (m *model) final(s, t state) bool {
	for i := range m.branchCount() {
		if s.branches[i] == t.branches[i] {
			continue
		}
		if before := m.outcomes(s.branches[i : i+1]); before != 0 && before != m.outcomes(t.branches[i:i+1]) {
			return false
		}
	}
	return true
}

func (m *model) unanimous(s state) bool {
	f := m.facts(s.net)
	return (f.decided|m.outcomes(s.branches[:m.branchCount()]))&yes == 0 || m.warranted(f.votes)&yes != 0
}

func (m *model) bound(s state) bool {
	return m.facts(s.net).decided != 0 || !slices.ContainsFunc(s.branches[:m.branchCount()], func(b id) bool {
		h := m.branches.Get(b)
		return h.Bound && h.Branch.Outcome() == wire.Aborted
	})
}

// witnesses show that the bounds are large enough to matter.
func (m *model) witnesses() []property {
	committed := func(s state) bool { return m.outcomes(s.branches[:len(m.roster)]) == yes }
	all := []property{{Name: "a branch commits", Reaches: committed}}
	if m.Ballots[survivor] > 0 {
		all = append(all, property{Name: "a recovery aborts a branch that voted prepared", Reaches: func(s state) bool {
			f := m.facts(s.net)
			return m.outcomes(s.branches[:1]) == no && f.votes[instance(0)] == yes && m.warranted(f.votes) == yes
		}})
	}
	if m.Stray > 0 {
		all = append(all, property{Name: "a prepared branch off the roster rolls back after a commit", Reaches: func(s state) bool {
			stray := len(m.roster)
			return committed(s) && m.outcomes(s.branches[stray:stray+1]) == no && m.facts(s.net).votes[instance(stray)] == yes
		}})
	}
	if m.Ballots[survivor]+m.Ballots[rival] >= 3 && m.Acceptors >= 3 && m.Acceptors%2 == 1 {
		all = append(all, property{Name: "counting across ballots would give both commit and abort", Reaches: func(s state) bool {
			return m.mixed(s) == yes|no
		}})
	}
	return all
}

func (m *model) liveness() []property {
	finished := func(s state) bool {
		return !slices.ContainsFunc(s.branches[:m.branchCount()], func(b id) bool { return m.outcomes([]id{b}) == 0 })
	}
	switch m.Liveness {
	case NoFault:
		return []property{{Name: "AC4: with no fault and all votes yes, every branch commits", Fair: m.fair(m.Acceptors), Eventually: func(s state) bool {
			return finished(s) && m.outcomes(s.branches[:len(m.roster)]) == yes
		}}}
	case MinorityDead:
		majority := m.Acceptors/2 + 1
		return []property{
			{Name: "AC5: with the initiator and a minority of the nodes dead for good, every branch finishes", Fair: m.fair(majority), Eventually: finished},
			{Name: "with a majority dead for good, no branch stays prepared", Fails: true, Fair: m.fair(majority - 1), Eventually: func(s state) bool {
				return !slices.ContainsFunc(s.branches[:m.branchCount()], func(b id) bool { return m.branches.Get(b).Branch.State() == rm.Prepared })
			}},
		}
	default:
		return nil
	}
}

// fair picks the steps that must be taken while the first alive acceptors live
// on. A process that owes no step may stop at any point, and that is its death.
func (m *model) fair(alive int) func(action) bool {
	return func(a action) bool {
		switch a.verb {
		case answer:
			return int(a.who) < alive && m.envelopes.Get(a.msg).Insistent
		case receive:
			return m.envelopes.Get(a.msg).Insistent
		case take:
			return int(a.from) < alive && m.lives(int(a.who))
		case proposeRoster, startBallot, propose, decide:
			return m.lives(int(a.who))
		case prepare:
			return m.Liveness == NoFault
		default:
			return false
		}
	}
}
