package lifetime

import (
	"slices"

	"github.com/paxoscommit/paxoscommit/chaos/internal/explore"
)

type property = explore.Property[state, action]

func (m *model) properties() []property {
	all := []property{{Name: "the branches and every reported outcome agree", Always: agree, Fails: m.Without != 0}}
	if m.Without != 0 {
		return all
	}
	if m.Forget {
		all = append(all, m.ofForgetting()...)
	}
	if m.Ballots > 1 && int(m.Born) < len(m.members)-1 {
		all = append(all, m.ofMembership()...)
	}
	return all
}

func agree(s state) bool {
	seen := s.reported
	for _, b := range s.branches {
		seen |= [...]outcomes{committed: commit, rolledBack: abort}[b]
	}
	return seen != commit|abort
}

// inLast returns a test of whether is holds for every member of the last epoch.
func (m *model) inLast(is func(s *state, n *node) bool) func(state) bool {
	last := uint8(len(m.members) - 1)
	return func(s state) bool {
		for i := range m.size {
			if n := &s.nodes[i]; m.member(i, last) && (n.epoch != last || !m.acts(&s, i) || !is(&s, n)) {
				return false
			}
		}
		return true
	}
}

func (m *model) ofForgetting() []property {
	all := []property{
		{Name: "no node forgets a commit, or takes it for finished, while a branch is prepared", Always: func(s state) bool {
			if s.reported&commit == 0 || s.branches == allCommitted {
				return true
			}
			for i := range m.size {
				if m.hasForgotten(&s, i) || len(m.record(s.nodes[i].memory).Finished) > 0 {
					return false
				}
			}
			return true
		}},
		{Name: "every member forgets a commit", Reaches: m.inLast(func(s *state, n *node) bool {
			return n.watermark && n.memory == 0 && s.branches == allCommitted
		})},
		{Name: "every member keeps a commit below its watermark while a resource is down", Reaches: m.inLast(func(s *state, n *node) bool {
			return n.watermark && m.committed(n.memory) && s.branches == [2]branch{committed, prepared}
		})},
		{Name: "a branch rolls back below the watermark before the other's PREPARE lands", Reaches: func(s state) bool {
			return s.branches == [2]branch{rolledBack, working}
		}},
	}
	if m.Ballots > 1 && m.members[m.Born].Len() > 2 {
		all = append(all, property{Name: "a late leader aborts what a sweep has rolled back", Reaches: func(s state) bool {
			return s.reported == abort && slices.Contains(s.branches[:], rolledBack)
		}})
	}
	return all
}

func (m *model) ofMembership() []property {
	last := uint8(len(m.members) - 1)
	recovered := func(o outcomes) func(state) bool {
		return m.inLast(func(s *state, n *node) bool {
			r := m.record(n.memory)
			return s.reported == o && len(r.Accepted) > 0 && s.leads[r.Accepted[0].Bal.Round].epoch == last
		})
	}
	return []property{
		{Name: "the last members recover a commit", Reaches: recovered(commit)},
		{Name: "the last members recover an abort", Reaches: recovered(abort)},
		{Name: "every last member holds a vote of ballot 0 under an old leader's promise", Reaches: m.inLast(func(s *state, n *node) bool {
			r := m.record(n.memory)
			return len(r.Accepted) > 0 && r.Accepted[0].Bal.IsZero() && !r.MBal.IsZero() && s.leads[r.MBal.Round].epoch < last
		})},
	}
}
