package baseline

import (
	"fmt"

	"github.com/paxoscommit/paxoscommit/chaos/internal/explore"
	"github.com/paxoscommit/paxoscommit/internal/twopc"
	"github.com/paxoscommit/paxoscommit/wire"
)

// This model runs one transaction after another, over a network that neither
// loses nor repeats. Each round appends its outcome and data to every process's
// history. Presumed abort has no acknowledgement of an abort, but the next round
// must wait for one, so here the host sends and counts those.

// A history has two letters for each round: c or a, and the round's data.
type history string

func (h history) with(o wire.Outcome, data byte) history {
	return h + history([]byte{o.String()[0], data})
}

type packet struct {
	msg         twopc.Message
	round, data byte
}

// A link holds the undelivered packets in one direction. The invariant allows
// one, so room for two is enough to see it broken.
type link [2]packet

func (l *link) push(p packet) {
	if l[0] == (packet{}) {
		l[0] = p
	} else {
		l[1] = p
	}
}

func (l *link) pop() packet {
	p := l[0]
	*l = link{l[1]}
	return p
}

// A member is a participant's host.
type member struct {
	machine     twopc.Participant
	history     history
	round, data byte          // data is 0 until the request arrives
	told        bool          // it has had the decision
	reply       twopc.Message // to the decision, and not yet sent
	down, up    link
}

type roundState struct {
	machine     twopc.Coordinator
	history     history
	round, data byte // data is 0 between rounds
	sending     twopc.Message
	unsent      twopc.Set // it sends one packet at a time
	yes         twopc.Set // the votes that it has had
	unacked     twopc.Set // after an abort
	members     [MaxParticipants]member
}

// A roundAction is its own description.
type roundAction struct {
	words string
	who   int
}

type rounds struct{ n, rounds int }

// Rounds has n participants go through the given number of transactions.
func Rounds(n, count int) explore.Checker { return rounds{n, count}.build() }

func (r rounds) build() explore.Model[roundState, roundAction] {
	done := func(s roundState) bool { return int(s.round) == r.rounds }
	return explore.Model[roundState, roundAction]{
		Next:     r.next,
		Describe: func(_ roundState, a roundAction, _ roundState) string { return fmt.Sprintf(a.words, a.who+1) },
		Show:     r.show,
		Properties: []explore.Property[roundState, roundAction]{
			{Name: "the system is in Init, PhaseOne or PhaseTwo of one round", Always: r.invariant},
			{Name: "between rounds, all logs are equal", Always: r.equalLogs},
			{Name: "with weak fairness, every round ends", Fair: func(roundAction) bool { return true }, Eventually: done},
			{Name: "a round commits", Reaches: func(s roundState) bool { return s.history != "" && s.history[0] == 'c' }},
			{Name: "a round aborts", Reaches: func(s roundState) bool { return s.history != "" && s.history[0] == 'a' }},
		},
	}
}

func (r rounds) next(s roundState, step func(roundAction, roundState)) {
	try := func(words string, who int, enabled bool, change func(*roundState, int)) {
		if enabled {
			t := s
			change(&t, who)
			step(roundAction{words, who}, t)
		}
	}
	for value := range 2 {
		try("the coordinator begins a round with data %d", value, s.data == 0 && int(s.round) < r.rounds, r.begin)
	}
	for i, p := range s.members[:r.n] {
		voting := p.phase() == gotRequest
		try("the coordinator sends to p%d", i, s.unsent.Has(i), (*roundState).send)
		try("the coordinator takes p%d's message", i, s.unsent == 0 && p.up != link{}, (*roundState).collect)
		try("p%d takes the coordinator's message", i, p.down != link{}, func(t *roundState, i int) { t.members[i].receive() })
		try("p%d votes yes", i, voting, func(t *roundState, i int) { t.members[i].vote(true) })
		try("p%d votes no", i, voting, func(t *roundState, i int) { t.members[i].vote(false) })
		try("p%d acknowledges", i, p.reply != 0, func(t *roundState, i int) { t.members[i].acknowledge() })
	}
}

func (r rounds) begin(s *roundState, value int) {
	s.machine, s.data = twopc.NewCoordinator(twopc.All(r.n)), '1'+byte(value)
	e := s.machine.RequestVotes()
	s.sending, s.unsent = e.Send, e.To
}

func (s *roundState) send(i int) {
	p := packet{msg: s.sending, round: s.round}
	if p.msg == twopc.VoteReq {
		p.data = s.data
	}
	s.members[i].down.push(p)
	s.unsent &^= twopc.Only(i)
}

func (s *roundState) collect(i int) {
	msg, from := s.members[i].up.pop().msg, twopc.Only(i)
	if msg == twopc.Yes {
		s.yes |= from
	}
	if msg == twopc.Ack {
		s.unacked &^= from
	}
	e := s.machine.Receive(msg, from)
	if e.Send != 0 {
		s.sending, s.unsent = e.Send, e.To
	}
	if e.Send == twopc.Abort {
		s.unacked = e.To
	}
	if s.machine.Done() && s.unacked == 0 {
		*s = roundState{round: s.round + 1, history: s.history.with(s.machine.Outcome(), s.data), members: s.members}
	}
}

func (p *member) receive() {
	in := p.down.pop()
	if in.msg == twopc.VoteReq {
		p.machine, p.data = twopc.NewParticipant(0), in.data
		return
	}
	p.reply = p.machine.Receive(in.msg, 0).Send
	if in.msg == twopc.Abort {
		p.reply = twopc.Ack
	}
	p.told, p.history = true, p.history.with(p.machine.Outcome(), p.data)
}

func (p *member) vote(yes bool) { p.up.push(packet{msg: p.machine.Vote(yes).Send, round: p.round}) }

func (p *member) acknowledge() {
	p.up.push(packet{msg: p.reply, round: p.round})
	*p = member{round: p.round + 1, history: p.history, down: p.down, up: p.up}
}

func (r rounds) show(s roundState) string {
	words := fmt.Sprintf("the coordinator in round %d, %v, log %q", s.round, s.machine.Outcome(), s.history)
	for i, p := range s.members[:r.n] {
		words += fmt.Sprintf("; p%d in round %d, %s, log %q", i+1, p.round, p.phase(), p.history)
	}
	return words
}
