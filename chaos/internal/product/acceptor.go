package product

import (
	"reflect"

	"github.com/paxoscommit/paxoscommit/acceptor"
	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/chaos/internal/intern"
	"github.com/paxoscommit/paxoscommit/wire"
)

// An acceptorHost syncs its record only when the record says that it changed.
// A crash between the change and the reply needs no step of its own: the others
// cannot tell it from a lost request or a lost reply.
type acceptorHost struct {
	Memory, Disk acceptor.Record
	Replies      id // the set of every Phase1b and Phase2b that it has sent
}

// runAcceptor returns what acceptor p.a can do with the messages in p.b.
func (m *model) runAcceptor(p pair) []move {
	var moves []move
	for _, e := range m.sets.members(p.b) {
		if mv := m.delivered(pair{p.a, e}); mv.next != p.a || m.sets.with(p.b, mv.sends) != p.b {
			moves = append(moves, mv)
		}
	}
	if mv := m.delivered(pair{p.a, 0}); mv.next != p.a {
		moves = append(moves, mv)
	}
	return moves
}

// runDelivery gives acceptor p.a the message p.b, or crashes it if that is 0.
func (m *model) runDelivery(p pair) move {
	h, e := m.acceptors.Copy(p.a), m.envelopes.Get(p.b)
	mv := move{action: action{verb: answer, msg: p.b}}
	switch msg := e.Message.(type) {
	case nil:
		mv.verb, h.Memory = crashAcceptor, h.Disk
	case wire.Decided:
		mv.verb = learn
		if m.Learn {
			h.Memory.Learn(msg.Decision)
		}
	case wire.Phase1a:
		reply, changed := h.Memory.Phase1b(msg)
		mv.sends = m.reply(&h, msg.Bal, reply, changed, e.Insistent)
	case wire.Phase2a:
		reply, changed := h.Memory.Phase2b(msg)
		mv.sends = m.reply(&h, msg.Bal, reply, changed, e.Insistent)
		m.answerAgain(&h, msg.Bal)
	}
	mv.next = m.acceptors.Intern(h)
	return mv
}

// reply syncs if told to, and sends. A decision goes to everybody, so it is
// returned. A refusal only ever prompts a new ballot, which Outbid covers.
func (m *model) reply(h *acceptorHost, to ballot.Ballot, reply wire.Message, changed, insistent bool) id {
	if changed {
		h.Disk = intern.Clone(h.Memory)
	}
	switch reply.(type) {
	case wire.Decided:
		return m.envelopes.Intern(envelope{Message: reply, Insistent: insistent})
	case wire.Phase1b, wire.Phase2b:
		h.Replies = m.sets.with(h.Replies, m.envelopes.Intern(envelope{Message: reply, Answers: to}))
	}
	return 0
}

// answerAgain takes at once a repeat of the Phase1a that led to a Phase2a, if
// that changes nothing. Nobody has to receive the extra reply, so no run is
// lost, and the states without it need not be visited.
func (m *model) answerAgain(h *acceptorHost, bal ballot.Ballot) {
	if bal.IsZero() {
		return
	}
	again := intern.Clone(h.Memory)
	reply, changed := again.Phase1b(wire.Phase1a{Bal: bal})
	if _, ok := reply.(wire.Phase1b); ok && !changed && reflect.DeepEqual(again, h.Memory) {
		m.reply(h, bal, reply, false, false)
	}
}
