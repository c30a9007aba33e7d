package lifetime

import (
	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/wire"
)

// outcomes is a set of them.
type outcomes uint8

const (
	commit outcomes = 1 << wire.Committed
	abort  outcomes = 1 << wire.Aborted
)

// run calls a method of n's record, and syncs if told to.
func (m *model) run(n *node, v verb, arg uint16) output {
	out := m.apply(input{n.memory, v, arg})
	n.memory = out.next
	if out.changed {
		n.disk = n.memory
	}
	return out
}

// accept has node i answer each request of its epoch. The initiator sends its
// votes in every epoch, once both branches have prepared.
func (x *stepper) accept(i int) {
	n, epoch := &x.t.nodes[i], x.s.nodes[i].epoch
	if !n.fenced && x.s.branches[1] != working {
		x.run(n, accept, uint16(x.votes))
		x.emit(accept, i, 0)
	}
	for bal := 1; bal < x.Ballots; bal++ {
		l := x.s.leads[bal]
		if l.started && l.epoch != epoch {
			continue
		}
		if p := x.run(n, promise, uint16(bal)).promise; p != 0 && l.proposal == 0 {
			n.promises[bal-1], x.t.leads[bal] = p, lead{started: true, epoch: epoch}
		}
		x.emit(promise, i, bal)
		if l.proposal != 0 {
			x.run(n, accept, uint16(l.proposal))
			x.emit(accept, i, bal)
		}
	}
}

// propose has a ballot's leader run Phase2a on each set of the promises.
func (x *stepper) propose(bal int) {
	l := x.s.leads[bal]
	promised := x.those(&x.s, func(n *node) bool { return n.promises[bal-1] != 0 })
	for taken := promised; taken != 0; taken = (taken - 1) & promised {
		q := quorum{bal: uint8(bal), members: uint8(x.members[l.epoch].Len())}
		for i := range x.size {
			if taken.Has(ballot.Acceptor(i)) {
				q.promises[(x.members[l.epoch] & ballot.All(i)).Len()] = x.s.nodes[i].promises[bal-1]
			}
		}
		if p := x.proposal(q); p != 0 {
			x.t.leads[bal].proposal = p
			for i := range x.size {
				x.t.nodes[i].promises[bal-1] = 0
			}
			x.emit(propose, int(taken), bal)
		}
	}
}

// announce sends every vote, acknowledgement and outcome that anybody could send
// in s. Nobody has to receive them, so no run is lost. A Phase2b needs no record
// of its own, since a report from the same node would count as much.
func (m *model) announce(s *state) {
	var cast uint16
	for i := range m.size {
		n := &s.nodes[i]
		if m.acts(s, i) {
			r := m.record(n.memory)
			if r.Decision.Outcome == wire.Undecided && len(r.Accepted) > 0 && (m.isVote(n.memory) || !m.keeps(OwnVotes)) {
				n.votes |= m.countedIn(n.epoch, int(r.Accepted[0].Bal.Round))
			}
			if m.committed(n.disk) || (m.committed(n.memory) && !m.keeps(DurableAck)) {
				n.acked |= 1 << n.epoch
			}
		}
		cast |= n.votes
	}
	for bal := range m.Ballots {
		for epoch := range s.latest + 1 {
			if cast&voteBit(epoch, bal) != 0 {
				m.tally(s, epoch, bal)
			}
		}
	}
}

func (m *model) countedIn(epoch uint8, bal int) uint16 {
	if bal == 0 && !m.keeps(TalliedByEpoch) {
		return voteBit(0, 0) | voteBit(epoch, 0)
	}
	return voteBit(epoch, bal)
}

// tally reports what the votes at one ballot in one epoch decide, and drops
// those that could show nothing new.
func (m *model) tally(s *state, epoch uint8, bal int) {
	bit, members := voteBit(epoch, bal), m.members[epoch]
	voters := m.those(s, func(n *node) bool { return n.votes&bit != 0 }) & members
	n := count{s.leads[bal].proposal, uint8(voters.Len()), uint8(members.Len())}
	if bal == 0 {
		n.proposal = m.votes
	}
	s.reported |= 1 << m.decide(n) & (commit | abort)
	n.voters = n.members
	if s.reported&(1<<m.decide(n)) != 0 {
		for i := range m.size {
			s.nodes[i].votes &^= bit
		}
	}
}
