package lifetime

import (
	"fmt"
	"math/bits"

	"github.com/paxoscommit/paxoscommit/chaos/internal/explore"
	"github.com/paxoscommit/paxoscommit/chaos/internal/intern"
	"github.com/paxoscommit/paxoscommit/wire"
)

const electors = 3

// An elector is a member in the instance that chooses the next membership.
type elector struct {
	record   record
	entered  bool
	promises [MaxBallots]reply
	accepted uint8 // a bit for each ballot
}

type election struct {
	electors  [electors]elector
	proposals [MaxBallots]request
	chosen    uint8 // a bit for each wish, by the number of the ballot that first had it
}

type rivals struct {
	*code
	ballots int
	refuses bool
}

// Rivals returns a model of the choice that Config's models take in one step. The
// leader of each recovery ballot wishes for a different membership. A member that
// enters the next epoch erases its state in the instance; unless refuses is set, it
// still answers in the old one, and a counterexample is expected.
func Rivals(ballots int, refuses bool) explore.Checker {
	m := &rivals{newCode(), ballots, refuses}
	properties := []explore.Property[election, action]{
		{Name: "at most one change wins", Always: func(s election) bool { return bits.OnesCount8(s.chosen) <= 1 }, Fails: !refuses},
	}
	for bal := 1; bal < ballots && refuses; bal++ {
		properties = append(properties, explore.Property[election, action]{
			Name: fmt.Sprintf("change %d wins", bal), Reaches: func(s election) bool { return s.chosen == 1<<bal },
		})
	}
	return explore.Model[election, action]{
		Next: m.next, Properties: properties, Describe: m.describe,
		Show: func(s election) string { return fmt.Sprintf("%d changes have won", bits.OnesCount8(s.chosen)) },
	}
}

func (m *rivals) next(s election, step func(action, election)) {
	for i, e := range s.electors {
		if s.chosen != 0 && !e.entered {
			t := s
			t.electors[i].record, t.electors[i].entered = 0, true
			step(action{enter, i, 0}, t)
		}
		for bal := 1; bal < m.ballots && (!e.entered || !m.refuses); bal++ {
			step(m.answer(s, i, bal))
		}
	}
	for bal := 1; bal < m.ballots; bal++ {
		for unheard := 0; unheard <= electors && s.proposals[bal] == 0; unheard++ {
			q, t := quorum{bal: uint8(bal), members: electors}, s
			for i := range electors {
				t.electors[i].promises[bal] = 0
				if i != unheard {
					q.promises[i] = s.electors[i].promises[bal]
				}
			}
			if p := m.proposal(q); p != 0 {
				t.proposals[bal] = m.wished(bal, p)
				step(action{propose, 0, bal}, t)
			}
		}
	}
}

// answer has an elector take a ballot's Phase2a or, until there is one, its Phase1a.
func (m *rivals) answer(s election, i, bal int) (action, election) {
	e, p := &s.electors[i], s.proposals[bal]
	if p == 0 {
		out := m.apply(input{e.record, promise, uint16(bal)})
		e.record = out.next
		if out.promise != 0 {
			e.promises[bal] = out.promise
		}
		return action{promise, i, bal}, s
	}
	out := m.apply(input{e.record, accept, uint16(p)})
	e.record = out.next
	if out.changed {
		e.accepted |= 1 << bal
	}
	voters := 0
	for _, e := range s.electors {
		voters += int(e.accepted >> bal & 1)
	}
	if 2*voters > electors {
		s.chosen |= 1 << m.wish(p)
	}
	return action{accept, i, bal}, s
}

// wished puts a leader's wish in place of aborted, which it proposes when it is
// free to choose. A roster stands for a membership.
func (m *rivals) wished(bal int, p request) request {
	vote := m.requests.Get(intern.ID(p)).Votes[0]
	if vote.Value == wire.ValueAborted {
		vote.Value, vote.Roster = wire.ValuePrepared, []wire.Member{{Branch: wire.Instance(bal)}}
	}
	return request(number(m.requests, wire.Phase2a{Bal: numbered(bal), Votes: []wire.Vote{vote}}))
}

func (m *rivals) wish(p request) wire.Instance {
	return m.requests.Get(intern.ID(p)).Votes[0].Roster[0].Branch
}

func (m *rivals) describe(_ election, a action, t election) string {
	switch a.verb {
	case enter:
		return name(a.who) + " enters the next epoch"
	case propose:
		return fmt.Sprintf("the leader of ballot %d proposes change %d", a.from, m.wish(t.proposals[a.from]))
	default:
		return ballotWords(a)
	}
}
