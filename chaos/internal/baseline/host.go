package baseline

import "github.com/paxoscommit/paxoscommit/internal/twopc"

// apply takes one step, and returns what the state machine asked for in it.
func (m *model) apply(s *state, a action) twopc.Effect {
	e := m.call(s, a)
	if e.Log != twopc.NoRecord {
		s.logs[a.who].last = e.Log
	}
	if e.Force {
		s.logs[a.who].forced = e.Log
	}
	for i := range m.n {
		if e.To.Has(i) {
			s.net[a.who][i] |= 1 << e.Send
		}
	}
	if e.ToCoordinator && !s.dead {
		s.net[a.who][coordinator] |= 1 << e.Send
	}

	if e.Send == twopc.Yes {
		s.votedYes |= 1 << a.who
	}
	if a.who != coordinator || !s.forgot {
		s.decided[a.who] |= setOf(s.outcome(a.who))
	}
	return e
}

func (m *model) call(s *state, a action) twopc.Effect {
	switch a.verb {
	case request:
		s.asked = !m.faults // a repeat is one more duplicate
		return s.coordinator.RequestVotes()
	case voteYes, voteNo:
		m.consume(s, coordinator, a.who, twopc.VoteReq)
		return s.participants[a.who].Vote(a.verb == voteYes)
	case deliver:
		m.consume(s, a.from, a.who, a.msg)
		return m.receive(s, a)
	case deliverVotes:
		for i := range m.n {
			m.consume(s, i, coordinator, twopc.Yes)
		}
		return s.coordinator.Receive(twopc.Yes, twopc.All(m.n))
	case timeout:
		if a.who == coordinator {
			return s.coordinator.Timeout()
		}
		return s.participants[a.who].Timeout()
	case lose:
		clear(s.net[:])
	case forget:
		// The commit record may outlive the end record, and come back in a crash.
		s.forgot, s.logs[coordinator].last = s.decided[coordinator] == commit, twopc.NoRecord
		s.coordinator = twopc.RecoverCoordinator(twopc.All(m.n), twopc.NoRecord)
	case crash:
		m.restart(s, a.who, s.logs[a.who].last)
	case crashLosing:
		m.restart(s, a.who, s.logs[a.who].forced)
	case die:
		s.dead = true
		for i := range m.n {
			s.net[i][coordinator] = 0
		}
	}
	return twopc.Effect{}
}

func (m *model) consume(s *state, from, to int, msg twopc.Message) {
	if !m.faults {
		s.net[from][to] &^= 1 << msg
	}
}

func (m *model) receive(s *state, a action) twopc.Effect {
	if a.who == coordinator {
		return s.coordinator.Receive(a.msg, twopc.Only(a.from))
	}
	p := &s.participants[a.who]
	if m.reckless && p.Uncertain() {
		return p.Receive(twopc.Commit, 0)
	}
	return p.Receive(a.msg, twopc.Only(a.from)&twopc.All(m.n))
}

func (m *model) restart(s *state, who int, last twopc.Record) {
	s.logs[who] = log{last, last}
	if who == coordinator {
		s.coordinator = twopc.RecoverCoordinator(twopc.All(m.n), last)
	} else {
		s.participants[who] = twopc.RecoverParticipant(m.peers(who), last)
	}
}
