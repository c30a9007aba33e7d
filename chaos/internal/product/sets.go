package product

import (
	"slices"

	"github.com/paxoscommit/paxoscommit/chaos/internal/intern"
)

type id = intern.ID

// A pair is the argument of a memoised function of two ids.
type pair struct{ a, b id }

// sets numbers sets of ids. The empty set has id 0.
type sets struct {
	*intern.Table[[]id]
	added func(pair) id
}

func newSets() *sets {
	s := &sets{Table: intern.NewTable[[]id]()}
	s.added = intern.Memo(func(p pair) id {
		members := s.members(p.a)
		i, found := slices.BinarySearch(members, p.b)
		if found {
			return p.a
		}
		return s.Intern(slices.Insert(slices.Clone(members), i, p.b))
	})
	return s
}

func (s *sets) members(set id) []id { return *s.Get(set) }

// with returns the set and one more member, unless that is 0.
func (s *sets) with(set, member id) id {
	if member == 0 {
		return set
	}
	return s.added(pair{set, member})
}
