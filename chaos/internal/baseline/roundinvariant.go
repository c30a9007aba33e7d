package baseline

import (
	"slices"

	"github.com/paxoscommit/paxoscommit/internal/twopc"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A phase is how far a participant is in its round.
type phase string

const (
	initial      phase = "PInit"
	gotRequest   phase = "PGotRequest"
	respondedYes phase = "PRespondedYes"
	respondedNo  phase = "PRespondedNo"
	hasCommitted phase = "PCommitted"
	hasAborted   phase = "PAborted"
)

func (p *member) phase() phase {
	switch o := p.machine.Outcome(); {
	case p.data == 0:
		return initial
	case p.machine.Uncertain():
		return respondedYes
	case o == wire.Undecided:
		return gotRequest
	case o == wire.Committed:
		return hasCommitted
	case p.told:
		return hasAborted
	default:
		return respondedNo
	}
}

// A view is all that the invariant says of one participant.
type view struct {
	phase       phase
	history     history
	round, data byte
	down, up    link
}

func (r rounds) invariant(s roundState) bool {
	for i, p := range s.members[:r.n] {
		if !slices.Contains(s.allowed(i), view{p.phase(), p.history, p.round, p.data, p.down, p.up}) {
			return false
		}
	}
	return true
}

// allowed lists the views of participant i that go with the coordinator's state.
func (s *roundState) allowed(i int) []view {
	idle := view{phase: initial, history: s.history, round: s.round}
	switch {
	case s.data == 0:
		return []view{idle}
	case s.machine.Outcome() != wire.Undecided:
		return s.phaseTwo(i)
	case s.unsent.Has(i):
		return []view{idle}
	case !s.machine.Awaited().Has(i):
		return []view{s.responded(s.yes.Has(i))}
	}
	requested, got, yes, no := idle, s.responded(true), s.responded(true), s.responded(false)
	requested.down, got.phase = link{{twopc.VoteReq, s.round, s.data}}, gotRequest
	yes.up, no.up = s.only(twopc.Yes), s.only(twopc.No)
	return []view{requested, got, yes, no}
}

func (s *roundState) phaseTwo(i int) []view {
	outcome := s.machine.Outcome()
	voted := []view{s.responded(true)}
	decision, applied, unacked := twopc.Commit, hasCommitted, s.machine.Awaited()
	if outcome == wire.Aborted {
		voted = append(voted, s.responded(false))
		decision, applied, unacked = twopc.Abort, hasAborted, s.unacked
	}
	if s.unsent.Has(i) {
		return voted
	}
	next := view{phase: initial, history: s.history.with(outcome, s.data), round: s.round + 1}
	if !unacked.Has(i) {
		return []view{next}
	}
	for j := range voted {
		voted[j].down = s.only(decision)
	}
	next.up = s.only(twopc.Ack)
	return append(voted, view{phase: applied, history: next.history, round: s.round, data: s.data}, next)
}

func (s *roundState) responded(yes bool) view {
	v := view{phase: respondedNo, history: s.history, round: s.round, data: s.data}
	if yes {
		v.phase = respondedYes
	}
	return v
}

// only returns a link with one message of this round on it.
func (s *roundState) only(msg twopc.Message) link { return link{{msg: msg, round: s.round}} }

func (r rounds) equalLogs(s roundState) bool {
	return s.data != 0 || !slices.ContainsFunc(s.members[:r.n], func(p member) bool { return p.history != s.history })
}
