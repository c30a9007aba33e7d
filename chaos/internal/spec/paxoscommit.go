package spec

import "math/bits"

const (
	maxAcceptorStates = 12 // RMs times acceptors
	maxBallots        = 7
	noBallot          = -1
)

// An aState packs one acceptor's mbal, bal and val for one instance. Its zero
// value is the initial one: 0, -1 and none.
type aState uint8

func newAState(mbal, bal int8, val value) aState {
	return aState(mbal)<<5 | aState(bal+1)<<2 | aState(val)
}

func (a aState) mbal() int8 { return int8(a >> 5) }
func (a aState) bal() int8  { return int8(a>>2&7) - 1 }
func (a aState) val() value { return value(a & 3) }

type paxosState struct {
	msgs   messageSet
	rm     rmStates
	aState [maxAcceptorStates]aState // by instance, then acceptor
}

// A paxosAction is a step's name in the specification, and the message that it
// sends. An RM that receives one sends nothing, and only ins is set.
type paxosAction struct {
	name string
	message
}

// paxos holds the actions of PaxosCommit.
type paxos struct {
	Paxos
	alphabet
	majorities []uint // the smallest ones, with a bit for each acceptor
}

// An expansion is a state with its msgs decoded, and where its steps go.
type expansion struct {
	*paxos
	s    paxosState
	msgs []message
	step func(paxosAction, paxosState)
}

func newPaxos(c Paxos) *paxos {
	p := &paxos{Paxos: c, alphabet: alphabet{numbers: map[uint64]int{}}}
	for ms := range uint(1) << c.Acceptors {
		if bits.OnesCount(ms) == c.Acceptors/2+1 {
			p.majorities = append(p.majorities, ms)
		}
	}
	return p
}

// next is PCNext.
func (p *paxos) next(s paxosState, step func(paxosAction, paxosState)) {
	var buf [maxMessages]message
	e := expansion{p, s, p.list(buf[:0], s.msgs), step}
	for rm := range uint8(p.RMs) {
		e.rmVote(rm)
		e.rmRcv(rm)
		for bal := int8(1); int(bal) < p.Ballots; bal++ {
			e.send("Phase1a", s, message{kind: phase1a, ins: rm, bal: bal})
			e.phase2a(bal, rm)
		}
	}
	e.decide()
	for acc := range uint8(p.Acceptors) {
		e.phase1b(acc)
		e.phase2b(acc)
	}
}

func (e *expansion) send(name string, t paxosState, m message) {
	t.msgs = e.with(t.msgs, m)
	e.step(paxosAction{name, m}, t)
}

// rmVote is RMPrepare and RMChooseToAbort.
func (e *expansion) rmVote(rm uint8) {
	if e.s.rm[rm] != working {
		return
	}
	t := e.s
	t.rm[rm] = prepared
	e.send("RMPrepare", t, message{kind: phase2a, ins: rm, val: valPrepared})
	t.rm[rm] = aborted
	e.send("RMChooseToAbort", t, message{kind: phase2a, ins: rm, val: valAborted})
}

// rmRcv is RMRcvCommitMsg and RMRcvAbortMsg.
func (e *expansion) rmRcv(rm uint8) {
	for _, m := range e.msgs {
		switch m.kind {
		case commit:
			t := e.s
			t.rm[rm] = committed
			e.step(paxosAction{"RMRcvCommitMsg", message{ins: rm}}, t)
		case abort:
			t := e.s
			t.rm[rm] = aborted
			e.step(paxosAction{"RMRcvAbortMsg", message{ins: rm}}, t)
		default:
		}
	}
}

func (e *expansion) phase2a(bal int8, rm uint8) {
	for _, m := range e.msgs {
		if m.kind == phase2a && m.bal == bal && m.ins == rm {
			return
		}
	}
	for _, ms := range e.majorities {
		heard, maxbal, val := uint(0), int8(-1), valAborted
		for _, m := range e.msgs {
			if m.kind == phase1b && m.ins == rm && m.mbal == bal && ms&(1<<m.acc) != 0 {
				heard |= 1 << m.acc
				if m.bal > maxbal {
					maxbal, val = m.bal, m.val
				}
			}
		}
		if heard == ms {
			e.send("Phase2a", e.s, message{kind: phase2a, ins: rm, bal: bal, val: val})
		}
	}
}

func (e *expansion) decide() {
	all, some := true, false
	for rm := range uint8(e.RMs) {
		all = all && e.decided(rm, valPrepared)
		some = some || e.decided(rm, valAborted)
	}
	if all {
		e.send("Decide", e.s, message{kind: commit})
	}
	if some {
		e.send("Decide", e.s, message{kind: abort})
	}
}

func (e *expansion) decided(rm uint8, v value) bool {
	var by [maxBallots]uint // the acceptors that sent phase2b at each ballot
	for _, m := range e.msgs {
		if m.kind != phase2b || m.ins != rm || m.val != v {
			continue
		}
		if e.Defect == DecideAtAnyBallots {
			m.bal = 0
		}
		if e.Defect == DecideWithoutBallot && m.bal != noBallot {
			continue
		}
		by[m.bal] |= 1 << m.acc
		if bits.OnesCount(by[m.bal]) > e.Acceptors/2 {
			return true
		}
	}
	return false
}

func (e *expansion) phase1b(acc uint8) {
	for _, m := range e.msgs {
		i := int(m.ins)*e.Acceptors + int(acc)
		if a := e.s.aState[i]; m.kind == phase1a && a.mbal() < m.bal {
			t := e.s
			t.aState[i] = newAState(m.bal, a.bal(), a.val())
			reply := message{kind: phase1b, ins: m.ins, acc: acc, mbal: m.bal, bal: a.bal(), val: a.val()}
			if e.Defect == ConstantMBal {
				reply.mbal = 42
			}
			e.send("Phase1b", t, reply)
		}
	}
}

func (e *expansion) phase2b(acc uint8) {
	for _, m := range e.msgs {
		i := int(m.ins)*e.Acceptors + int(acc)
		if m.kind == phase2a && e.s.aState[i].mbal() <= m.bal {
			t := e.s
			t.aState[i] = newAState(m.bal, m.bal, m.val)
			e.send("Phase2b", t, message{kind: phase2b, ins: m.ins, acc: acc, bal: m.bal, val: m.val})
		}
	}
}
