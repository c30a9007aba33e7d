package product

import (
	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/leader"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A leaderHost is a node's recovery leader, or the initiator.
type leaderHost struct {
	Who     int
	Boot    uint32
	Source  ballot.Source
	Started int // ballots, over all boots

	Ballot   ballot.Ballot // that it leads now
	Machine  id            // 0 when it leads none
	Proposal id            // the first that it sent at this ballot
}

// A machine is a node's Recovery, or else the initiator's Tally.
type machine struct {
	Recovery *leader.Recovery
	Tally    leader.Tally
}

// boot returns h after a start of its process.
func (m *model) boot(h leaderHost) leaderHost {
	node := ballot.Acceptor(h.Who * max(m.Acceptors-1, 1)) // the first node, or the last
	return leaderHost{Who: h.Who, Boot: h.Boot + 1, Source: ballot.NewSource(node, h.Boot+1), Started: h.Started}
}

// A start is a node's giving up its ballot, if any, for a new one.
type start struct {
	host  id
	verb  verb
	above ballot.Ballot
}

func (m *model) startBallots(s state, who int, step func(action, state)) {
	h := m.leaders.Get(s.leaders[who])
	leftAlone := m.Liveness == MinorityDead && m.leaders.Get(s.leaders[survivor]).Started > 0
	if h.Started == m.Ballots[who] || leftAlone {
		return
	}
	try := func(above ballot.Ballot) {
		for v := startBallot; v == startBallot || (v == restart && m.Restart && h.Started > 0); v++ {
			mv, t := m.started(start{s.leaders[who], v, above}), s
			t.leaders[who], t.net = mv.next, m.sets.with(s.net, mv.sends)
			step(mv.action, t)
		}
	}
	if m.lives(who) {
		try(m.leaders.Get(s.leaders[rival]).Ballot)
		return
	}
	try(ballot.Ballot{})
	if m.Outbid {
		for _, a := range s.acceptors[:m.Acceptors] {
			try(m.acceptors.Get(a).Memory.MBal)
		}
	}
}

func (m *model) runStart(st start) move {
	h := m.leaders.Copy(st.host)
	if st.verb == restart {
		h = m.boot(h)
	}
	r := leader.NewRecovery(wire.TxID{}, h.Source.Next(st.above), m.Acceptors)
	h.Ballot, h.Machine, h.Proposal = r.Ballot(), m.machines.Intern(machine{Recovery: r}), 0
	h.Started++
	return move{action{verb: st.verb, who: uint8(h.Who)}, m.leaders.Intern(h), m.post(h.Who, r.Phase1a())}
}

// A call is one call of a machine's method: take, propose or decide.
type call struct {
	machine id
	action
}

// An outcome is the machine after a call, and the message that the call gave.
type outcome struct{ machine, sends id }

func (m *model) runCall(c call) outcome {
	mc, who := m.machines.Copy(c.machine), int(c.who)
	var sends id
	switch c.verb {
	case propose:
		if mc.Recovery == nil {
			break
		}
		if p, ok := mc.Recovery.Phase2a(); ok {
			sends = m.post(who, p)
		}
	case decide:
		if d := mc.decide(); d.Outcome != wire.Undecided {
			return outcome{sends: m.post(who, wire.Decided{Decision: d})}
		}
	default:
		mc.take(ballot.Acceptor(c.from), m.message(c.msg))
	}
	return outcome{m.machines.Intern(mc), sends}
}

func (mc *machine) take(from ballot.Acceptor, reply wire.Message) {
	switch reply := reply.(type) {
	case wire.Phase1b:
		if mc.Recovery != nil {
			mc.Recovery.Promised(from, reply)
		}
	case wire.Phase2b:
		if mc.Recovery != nil {
			mc.Recovery.Accepted(from, reply)
		} else {
			mc.Tally.Count(from, reply)
		}
	}
}

func (mc *machine) decide() wire.Decision {
	if mc.Recovery != nil {
		return mc.Recovery.Decide()
	}
	return mc.Tally.Decide()
}

// addressed returns those replies in the set p.a that can reach leader p.b.
func (m *model) addressed(p pair) (set id) {
	bal := m.leaders.Get(p.b).Ballot
	for _, e := range m.sets.members(p.a) {
		to := m.envelopes.Get(e).Answers
		if to == bal || (m.Stale && !to.IsZero() && !bal.IsZero() && to.Node == bal.Node) {
			set = m.sets.with(set, e)
		}
	}
	return set
}

// An inbox holds, for each acceptor, the set of its replies to one leader.
type inbox [MaxAcceptors]id

func (m *model) inboxOf(s state, who int) (in inbox) {
	for i, a := range s.acceptors[:m.Acceptors] {
		in[i] = m.inbox(pair{m.acceptors.Get(a).Replies, s.leaders[who]})
	}
	return in
}

// calls tries every call on a machine. One that can decide does nothing else.
func (m *model) calls(mc id, who int, in inbox, each func(action, outcome)) {
	try := func(a action) (sent bool) {
		a.who = uint8(who)
		o := m.called(call{mc, a})
		each(a, o)
		return o.sends != 0
	}
	if try(action{verb: decide}) {
		return
	}
	try(action{verb: propose})
	for from, replies := range in[:m.Acceptors] {
		for _, e := range m.sets.members(replies) {
			try(action{verb: take, from: uint16(from), msg: e})
		}
	}
}

func (m *model) stepwise(who int) bool { return m.Stepwise || m.lives(who) }

// lead takes the steps of a leader within its ballot.
func (m *model) lead(s state, who int, step func(action, state)) {
	if m.leaders.Get(s.leaders[who]).Machine == 0 {
		return
	}
	for _, r := range m.leaderRuns(replay{s.leaders[who], m.inboxOf(s, who)}) {
		t := s
		t.leaders[who], t.net = r.next, m.sets.with(s.net, r.sends)
		step(r.action, t)
	}
}
