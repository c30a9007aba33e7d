package spec

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/paxoscommit/paxoscommit/chaos/internal/explore"
)

// A Defect is a fault of a copy of PaxosCommit that is in circulation.
type Defect uint8

// The defects.
const (
	NoDefect Defect = iota
	// ConstantMBal has Phase1b send mbal 42 in place of the ballot promised.
	ConstantMBal
	// DecideWithoutBallot has Decide look for phase2b messages with no ballot.
	DecideWithoutBallot
	// DecideAtAnyBallots reads that Decide as counting phase2b at any ballots.
	DecideAtAnyBallots
)

// Paxos holds the constants of PaxosCommit. The ballots are 0 to Ballots-1.
type Paxos struct {
	RMs, Acceptors, Ballots int
	Defect                  Defect
}

type paxosProperty = explore.Property[paxosState, paxosAction]

// PaxosCommit returns the specification of Paxos Commit. With a defect, its
// properties say what the defect does.
func PaxosCommit(c Paxos) (explore.Checker, error) {
	// For each instance: phase1a, phase2a, and each acceptor's phase1b and phase2b.
	messages := 2 + c.RMs*(3*c.Ballots-1+c.Acceptors*(c.Ballots*c.Ballots-1+2*c.Ballots))
	if c.RMs*c.Acceptors > maxAcceptorStates || c.Ballots > maxBallots || messages > maxMessages {
		return nil, errors.New("these bounds together are too large for the model's states")
	}
	p := newPaxos(c)
	m := explore.Model[paxosState, paxosAction]{Next: p.next, Describe: describePaxos, Show: p.show, Properties: p.properties()}
	return m, nil
}

func (p *paxos) properties() []paxosProperty {
	tc := tcommit(p.RMs)
	typeOK := paxosProperty{Name: "PCTypeOK", Always: p.typeOK}
	consistent := paxosProperty{Name: "TCConsistent", Always: func(s paxosState) bool { return tc.consistent(s.rm) }}
	refines := paxosProperty{Name: "refines TCommit", Step: func(s, t paxosState) bool { return tc.allows(s.rm, t.rm) }}
	recovers := p.sent(func(m message) bool { return m.kind == phase2a && m.bal > 0 })
	commits := p.sent(func(m message) bool { return m.kind == commit })
	aborts := p.sent(func(m message) bool { return m.kind == abort })

	switch p.Defect {
	case ConstantMBal:
		typeOK.Fails = true
		return []paxosProperty{typeOK, {Name: "recovery is dead: no ballot above 0 reaches Phase2a", Always: func(s paxosState) bool { return !recovers(s) }}}
	case DecideWithoutBallot:
		return []paxosProperty{{Name: "Decide is dead: neither Commit nor Abort is ever sent", Always: func(s paxosState) bool { return !commits(s) && !aborts(s) }}}
	case DecideAtAnyBallots:
		// Each value needs two ballots, and majorities that overlap in one acceptor.
		splits := p.Ballots >= 4 && p.Acceptors >= 3 && p.Acceptors%2 == 1
		return []paxosProperty{{Name: "Commit and Abort are never both sent", Fails: splits, Always: func(s paxosState) bool { return !commits(s) || !aborts(s) }}}
	default:
		return []paxosProperty{
			typeOK, consistent, refines,
			{Name: "Commit is sent after a recovery", Reaches: func(s paxosState) bool { return commits(s) && recovers(s) }},
		}
	}
}

// sent returns the predicate "some message in msgs matches".
func (p *paxos) sent(matches func(message) bool) func(paxosState) bool {
	return func(s paxosState) bool {
		var buf [maxMessages]message
		return slices.ContainsFunc(p.list(buf[:0], s.msgs), matches)
	}
}

func (p *paxos) typeOK(s paxosState) bool {
	for _, a := range s.aState {
		if !p.isBallot(a.mbal()) || !p.isAccepted(a.bal(), a.val()) {
			return false
		}
	}
	var buf [maxMessages]message
	for _, m := range p.list(buf[:0], s.msgs) {
		if !p.isMessage(m) {
			return false
		}
	}
	return tcommit(p.RMs).typeOK(s.rm)
}

func (p *paxos) isBallot(b int8) bool { return b >= 0 && int(b) < p.Ballots }

func (p *paxos) isAccepted(b int8, v value) bool {
	return (b == noBallot || p.isBallot(b)) && v <= valAborted
}

func (p *paxos) isMessage(m message) bool {
	if int(m.ins) >= p.RMs || int(m.acc) >= p.Acceptors {
		return false
	}
	switch m.kind {
	case phase1a:
		return p.isBallot(m.bal) && m.bal != 0
	case phase1b:
		return p.isBallot(m.mbal) && p.isAccepted(m.bal, m.val)
	case phase2a, phase2b:
		return p.isBallot(m.bal) && (m.val == valPrepared || m.val == valAborted)
	default:
		return m == message{kind: commit} || m == message{kind: abort}
	}
}

func describePaxos(s paxosState, a paxosAction, t paxosState) string {
	switch {
	case strings.HasPrefix(a.name, "RMRcv"):
		return fmt.Sprintf("%s: r%d goes from %v to %v", a.name, a.ins+1, s.rm[a.ins], t.rm[a.ins])
	case strings.HasPrefix(a.name, "RM"):
		return fmt.Sprintf("%s: r%d sends %v", a.name, a.ins+1, a.message)
	case a.kind == phase1b || a.kind == phase2b:
		return fmt.Sprintf("%s: a%d sends %v", a.name, a.acc+1, a.message)
	default:
		return fmt.Sprintf("%s: a leader sends %v", a.name, a.message)
	}
}

func (p *paxos) show(s paxosState) string {
	words := tcommit(p.RMs).show(s.rm)
	for i, a := range s.aState[:p.RMs*p.Acceptors] {
		words += fmt.Sprintf("; a%d for r%d: mbal %d, bal %d, val %v", i%p.Acceptors+1, i/p.Acceptors+1, a.mbal(), a.bal(), a.val())
	}
	return words
}
