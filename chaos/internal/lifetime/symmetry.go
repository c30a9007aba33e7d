package lifetime

import (
	"cmp"

	"github.com/paxoscommit/paxoscommit/ballot"
)

// alike reports whether two nodes are members of the same epochs.
func (m *model) alike(i, j int) bool {
	for epoch := range uint8(len(m.members)) {
		if m.member(i, epoch) != m.member(j, epoch) {
			return false
		}
	}
	return true
}

// findRenamings lists the ways to swap nodes that are alike, given the old names
// of those before i.
func (m *model) findRenamings(old [maxNodes]int, i int, used ballot.Set) {
	if i == m.size {
		m.renamings = append(m.renamings, old)
		return
	}
	for j := range m.size {
		old[i] = j
		if m.alike(i, j) && !used.Has(ballot.Acceptor(j)) {
			m.findRenamings(old, i+1, used.With(ballot.Acceptor(j)))
		}
	}
}

// rank orders nodes by all that does not name other nodes.
func (n *node) rank() (r uint64) {
	const mix = 0x9e3779b97f4a7c15
	flags := uint8(0)
	for _, b := range [...]bool{n.merged, n.complete, n.fenced, n.watermark, n.delayed.epoch != 0} {
		flags <<= 1
		if b {
			flags++
		}
	}
	r = uint64(n.votes)<<48 | uint64(n.memory)<<40 | uint64(n.disk)<<32 | uint64(n.epoch)<<24 | uint64(n.acked)<<16 | uint64(n.released)<<8 | uint64(flags)
	for _, p := range n.promises {
		r = r*mix + uint64(p)
	}
	return r
}

// canonical returns the least renaming of s. Two nodes that differ and rank
// equally could only leave a state unmerged with its twin.
func (m *model) canonical(s state) state {
	if len(m.renamings) == 1 {
		return s
	}
	var ranks [maxNodes]uint64
	for i := range m.size {
		ranks[i] = s.nodes[i].rank()
	}
	best := &m.renamings[0]
	for k := 1; k < len(m.renamings); k++ {
		old, order := &m.renamings[k], 0
		for i := 0; i < m.size && order == 0; i++ {
			order = cmp.Compare(ranks[old[i]], ranks[best[i]])
		}
		for i := 0; i < m.size && order == 0; i++ {
			order = cmp.Compare(m.renamed(s.nodes[old[i]].sources, old), m.renamed(s.nodes[best[i]].sources, best))
		}
		if order < 0 {
			best = old
		}
	}
	t := s
	for i := range m.size {
		t.nodes[i] = s.nodes[best[i]]
		t.nodes[i].sources = m.renamed(t.nodes[i].sources, best)
	}
	return t
}

func (m *model) renamed(set ballot.Set, old *[maxNodes]int) (to ballot.Set) {
	for i := 0; set != 0 && i < m.size; i++ {
		if set.Has(ballot.Acceptor(old[i])) {
			to = to.With(ballot.Acceptor(i))
		}
	}
	return to
}
