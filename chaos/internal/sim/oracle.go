package sim

import (
	"math/bits"
	"slices"

	"github.com/paxoscommit/paxoscommit/acceptor"
	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/wire"
)

// The oracle sees everything, and works out what is chosen by itself: it shares
// no counting with the code that it checks.
type oracle struct {
	nodes int
	byID  map[wire.TxID]*history
	all   []*history
}

type history struct {
	id        wire.TxID
	proposals []proposal
	leaders   []leadership
	chosen    []wire.Vote
	promised  [ballot.MaxAcceptors]ballot.Ballot // as each acceptor has said
	gaveUp    bool                               // the initiator will never propose a roster
	branches  map[wire.Instance]wire.Outcome     // those that were ever prepared
}

type proposal struct {
	wire.Accepted
	acceptors uint
}

type leadership struct {
	bal  ballot.Ballot
	node ballot.Acceptor
	boot uint32
}

func newOracle(nodes int) oracle { return oracle{nodes: nodes, byID: make(map[wire.TxID]*history)} }

func (o *oracle) of(id wire.TxID) *history {
	h := o.byID[id]
	if h == nil {
		h = &history{id: id, branches: make(map[wire.Instance]wire.Outcome)}
		o.byID[id], o.all = h, append(o.all, h)
	}
	return h
}

func (o *oracle) gaveUp(id wire.TxID) { o.of(id).gaveUp = true }

func (o *oracle) prepared(x wire.XID) { o.of(x.Tx).branches[x.Branch] = wire.Undecided }

func (o *oracle) appSent(m wire.Message) {
	if m, ok := m.(wire.Phase2a); ok {
		o.proposed(m)
	}
}

func (o *oracle) proposed(m wire.Phase2a) {
	h := o.of(m.Tx)
	for _, v := range m.Votes {
		if p := h.proposal(m.Bal, v.Instance); p == nil {
			h.proposals = append(h.proposals, proposal{Accepted: wire.Accepted{Bal: m.Bal, Vote: v}})
		} else if !p.Vote.Equal(v) {
			violate("invariant 4: %v has two values at ballot %v: %v and %v", m.Tx, m.Bal, p.Vote, v)
		}
	}
}

func (h *history) proposal(bal ballot.Ballot, ins wire.Instance) *proposal {
	for i, p := range h.proposals {
		if p.Bal == bal && p.Vote.Instance == ins {
			return &h.proposals[i]
		}
	}
	return nil
}

func (o *oracle) nodeSent(n *node, m wire.Message) {
	switch m := m.(type) {
	case wire.Phase1a:
		o.of(m.Tx).led(leadership{m.Bal, n.id, n.boot})
	case wire.Phase2a:
		o.proposed(m)
	case wire.Phase1b:
		if rec := n.disk[m.Tx]; rec == nil || rec.MBal.Less(m.MBal) {
			violate("invariant 3: %s promised %v in %v before that was synced", n.name, m.MBal, m.Tx)
		}
		if h := o.of(m.Tx); h.promised[n.id].Less(m.MBal) {
			h.promised[n.id] = m.MBal
		}
	case wire.Phase2b:
		for _, v := range m.Votes {
			covers := func(a wire.Accepted) bool { return a.Vote.Instance == v.Instance && !a.Bal.Less(m.Bal) }
			if rec := n.disk[m.Tx]; rec == nil || !slices.ContainsFunc(rec.Accepted, covers) {
				violate("invariant 3: %s accepted %v in %v before that was synced", n.name, v, m.Tx)
			}
			o.accepted(n, o.of(m.Tx), wire.Accepted{Bal: m.Bal, Vote: v})
		}
	case wire.Decided:
		if truth := o.of(m.Tx).truth(); !truth.Equal(m.Decision) {
			violate("AC1: %s says that %v is %v, and it is %v", n.name, m.Tx, m.Decision, truth)
		}
	}
}

func (h *history) led(l leadership) {
	if i := slices.IndexFunc(h.leaders, func(k leadership) bool { return k.bal == l.bal }); i < 0 {
		h.leaders = append(h.leaders, l)
	} else if h.leaders[i] != l {
		violate("invariant 4: ballot %v of %v is used again, by another node or after a restart", l.bal, h.id)
	}
}

// stored sees a record become durable.
func (o *oracle) stored(n *node, before, rec *acceptor.Record) {
	h := o.of(rec.Tx)
	if before != nil && rec.MBal.Less(before.MBal) {
		violate("%s lowered its promise in %v from %v to %v", n.name, rec.Tx, before.MBal, rec.MBal)
	}
	for _, a := range rec.Accepted {
		o.accepted(n, h, a)
	}
	for _, b := range rec.Finished {
		if h.branches[b] != wire.Committed {
			violate("%s takes branch %d of %v for finished, and it has not committed", n.name, b, rec.Tx)
		}
	}
}

func (o *oracle) accepted(n *node, h *history, a wire.Accepted) {
	p := h.proposal(a.Bal, a.Vote.Instance)
	if p == nil || !p.Vote.Equal(a.Vote) {
		violate("%s accepted %v in %v, which nobody proposed", n.name, a, h.id)
	}
	if p.acceptors&(1<<n.id) != 0 {
		return
	}
	if a.Bal.Less(h.promised[n.id]) {
		violate("%s accepted ballot %v in %v after it promised %v", n.name, a.Bal, h.id, h.promised[n.id])
	}
	if p.acceptors |= 1 << n.id; 2*bits.OnesCount(p.acceptors) <= o.nodes {
		return
	}
	if earlier := h.value(a.Vote.Instance); earlier.Value == 0 {
		h.chosen = append(h.chosen, a.Vote)
	} else if !earlier.Equal(a.Vote) {
		violate("invariant 2: %v has chosen both %v and %v", h.id, earlier, a.Vote)
	}
}

func (h *history) value(ins wire.Instance) wire.Vote {
	for _, v := range h.chosen {
		if v.Instance == ins {
			return v
		}
	}
	return wire.Vote{}
}

// truth is the decision that the chosen values amount to.
func (h *history) truth() wire.Decision {
	roster := h.value(wire.RosterInstance)
	committed := roster.Value == wire.ValuePrepared
	aborted := roster.Value == wire.ValueAborted
	for _, m := range roster.Roster {
		committed = committed && h.value(m.Branch).Value == wire.ValuePrepared
		aborted = aborted || h.value(m.Branch).Value == wire.ValueAborted
	}
	switch {
	case committed && h.gaveUp:
		violate("AC3: %v has committed although a branch failed to prepare", h.id)
	case committed:
		return wire.Decision{Outcome: wire.Committed, Roster: roster.Roster}
	case aborted || h.gaveUp:
		return wire.Decision{Outcome: wire.Aborted}
	}
	return wire.Decision{}
}

func (o *oracle) reported(who string, id wire.TxID, outcome wire.Outcome) {
	if truth := o.of(id).truth().Outcome; outcome != wire.Undecided && outcome != truth {
		violate("AC1: %s was told that %v is %v, and it is %v", who, id, outcome, truth)
	}
}

func (o *oracle) finished(who string, x wire.XID, outcome wire.Outcome) {
	h := o.of(x.Tx)
	truth := h.truth()
	want, rule := truth.Outcome, "AC1"
	if want == wire.Undecided {
		rule = "invariant 5"
	} else if want == wire.Committed && !slices.ContainsFunc(truth.Roster, func(m wire.Member) bool { return m.Branch == x.Branch }) {
		want, rule = wire.Aborted, "invariant 6"
	}
	if outcome != want {
		violate("%s: %s made %v %v, and it must be %v", rule, who, x, outcome, want)
	}
	h.branches[x.Branch] = outcome
}

// audit checks, when all is quiet, that no commit lacks a branch.
func (o *oracle) audit() {
	for _, h := range o.all {
		for _, m := range h.truth().Roster {
			if h.branches[m.Branch] != wire.Committed {
				violate("AC1: %v has committed without branch %d", h.id, m.Branch)
			}
		}
	}
}
