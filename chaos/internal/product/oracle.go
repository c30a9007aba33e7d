package product

import (
	"reflect"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/chaos/internal/intern"
	"github.com/paxoscommit/paxoscommit/wire"
)

// The oracle judges a state by the messages that have been sent. It calls none
// of the code under test, not even to compare two votes or to count a majority.
type oracle struct {
	m *model

	acceptances *intern.Table[wire.Accepted]
	accepted    func(replies id) []id // an acceptor's acceptances
	facts       func(net id) *facts
	synced      func(acceptor id) bool

	// Properties ask about the same state one after another.
	lastAcceptors [MaxAcceptors]id
	lastChoices   choices
	counts        []int
}

// values is a set of an instance's values.
type values uint8

const (
	yes     values = 1 << iota // prepared, or the initiator's roster
	no                         // aborted
	garbage                    // anything else
)

func (v values) several() bool { return v&(v-1) != 0 }

// choices holds a set of values for each instance.
type choices [MaxBranches + 1]values

// facts are what a set of requests and decisions shows.
type facts struct {
	decided      values  // yes stands for a commit of the initiator's roster
	votes        choices // proposed at ballot 0
	equivocation bool    // two values were proposed for an instance at one ballot
}

func newOracle(m *model) oracle {
	o := &m.oracle
	return oracle{m: m, acceptances: intern.NewTable[wire.Accepted](), accepted: intern.Memo(o.listAccepted), facts: intern.Memo(o.gather), synced: intern.Memo(o.isSynced)}
}

func (o *oracle) value(v wire.Vote) values {
	var roster []wire.Member
	if v.Instance == wire.RosterInstance {
		roster = o.m.roster
	}
	switch {
	case v.Value == wire.ValuePrepared && reflect.DeepEqual(v.Roster, roster):
		return yes
	case v.Value == wire.ValueAborted && v.Roster == nil:
		return no
	default:
		return garbage
	}
}

func (o *oracle) decision(d wire.Decision) values {
	switch {
	case d.Outcome == wire.Committed && reflect.DeepEqual(d.Roster, o.m.roster):
		return yes
	case d.Outcome == wire.Aborted:
		return no
	default:
		return garbage
	}
}

func (o *oracle) gather(net id) *facts {
	f, proposed := &facts{}, map[ballot.Ballot]choices{}
	for _, e := range o.m.sets.members(net) {
		switch msg := o.m.message(e).(type) {
		case wire.Decided:
			f.decided |= o.decision(msg.Decision)
		case wire.Phase2a:
			c := proposed[msg.Bal]
			for _, v := range msg.Votes {
				c[v.Instance] |= o.value(v)
				f.equivocation = f.equivocation || c[v.Instance].several()
			}
			proposed[msg.Bal] = c
		}
	}
	f.votes = proposed[ballot.Ballot{}]
	return f
}

func (o *oracle) listAccepted(replies id) []id {
	var set id
	for _, e := range o.m.sets.members(replies) {
		if msg, ok := o.m.message(e).(wire.Phase2b); ok {
			for _, v := range msg.Votes {
				set = o.m.sets.with(set, o.acceptances.Intern(wire.Accepted{Bal: msg.Bal, Vote: v}))
			}
		}
	}
	return o.m.sets.members(set)
}

// chosen returns the values that more than half of the acceptors have said that
// they accepted at one ballot.
func (o *oracle) chosen(s state) choices {
	if s.acceptors == o.lastAcceptors {
		return o.lastChoices
	}
	var c choices
	clear(o.counts)
	for _, a := range s.acceptors[:o.m.Acceptors] {
		for _, i := range o.accepted(o.m.acceptors.Get(a).Replies) {
			for int(i) >= len(o.counts) {
				o.counts = append(o.counts, 0)
			}
			o.counts[i]++
			if 2*o.counts[i] > o.m.Acceptors {
				v := o.acceptances.Get(i).Vote
				c[v.Instance] |= o.value(v)
			}
		}
	}
	o.lastAcceptors, o.lastChoices = s.acceptors, c
	return c
}

// mixed returns the roster's values that more than half of the acceptors have
// accepted at any ballots, which is not what chosen means.
func (o *oracle) mixed(s state) (all values) {
	var counts [garbage + 1]int
	for _, a := range s.acceptors[:o.m.Acceptors] {
		var has values
		for _, i := range o.accepted(o.m.acceptors.Get(a).Replies) {
			if v := o.acceptances.Get(i).Vote; v.Instance == wire.RosterInstance {
				has |= o.value(v)
			}
		}
		for _, v := range []values{yes, no} {
			counts[has&v]++
			if 2*counts[v] > o.m.Acceptors {
				all |= v
			}
		}
	}
	return all
}

// warranted returns the decisions that follow from c.
func (o *oracle) warranted(c choices) values {
	decisions := c[wire.RosterInstance] & (yes | no)
	if decisions&yes == 0 {
		return decisions
	}
	for _, member := range o.m.roster {
		decisions |= c[member.Branch] & no
		decisions &^= yes &^ c[member.Branch]
	}
	return decisions
}

func (o *oracle) isSynced(acceptor id) bool {
	h := o.m.acceptors.Get(acceptor)
	return h.Memory.MBal == h.Disk.MBal && reflect.DeepEqual(h.Memory.Accepted, h.Disk.Accepted)
}
