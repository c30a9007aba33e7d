// Package ballot orders Paxos ballots and counts majorities.
package ballot

import (
	"cmp"
	"fmt"
)

// A Ballot numbers one attempt to have a value chosen. The zero Ballot is
// ballot 0, which belongs to the process that made the branch or the
// transaction. Every other ballot belongs to one boot of one node.
type Ballot struct {
	Round uint64
	Epoch uint16 // of the membership in which Node is a position
	Node  Acceptor
	Boot  uint32
}

// IsZero reports whether b is ballot 0.
func (b Ballot) IsZero() bool { return b == Ballot{} }

// Compare orders ballots by round, then epoch, then node, then boot.
func (b Ballot) Compare(c Ballot) int {
	return cmp.Or(cmp.Compare(b.Round, c.Round), cmp.Compare(b.Epoch, c.Epoch), cmp.Compare(b.Node, c.Node), cmp.Compare(b.Boot, c.Boot))
}

// Less reports whether b comes before c.
func (b Ballot) Less(c Ballot) bool { return b.Compare(c) < 0 }

// String returns "0" or "round.node.boot".
func (b Ballot) String() string {
	if b.IsZero() {
		return "0"
	}
	return fmt.Sprintf("%d.%d.%d", b.Round, b.Node, b.Boot)
}

// A Source issues the recovery ballots of one boot of one node. It never
// repeats one, and the boot count keeps them apart from those of earlier boots,
// so a leader needs no disk write of its own.
type Source struct {
	last Ballot
}

// NewSource returns the Source for a boot count that is already durable.
func NewSource(node Acceptor, boot uint32) Source {
	return Source{last: Ballot{Node: node, Boot: boot}}
}

// InEpoch returns the Source for the node's position in the given epoch. Another
// node may have had that position, and the same boot count, in another.
func (s Source) InEpoch(epoch uint16) Source {
	s.last.Epoch = epoch
	return s
}

// Next returns an unused ballot that is greater than above.
func (s *Source) Next(above Ballot) Ballot {
	s.last.Round = max(s.last.Round, above.Round) + 1
	return s.last
}
