package product

import (
	"github.com/paxoscommit/paxoscommit/leader"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A branchHost applies a branch's outcome to its resource as soon as it has one.
type branchHost struct {
	Index  int
	Branch rm.Branch
	// Bound is the model's own note that the branch has voted prepared, or was
	// found prepared and so may have.
	Bound bool
}

// runBranch returns what branch p.a can do with the messages in p.b. It tries
// both votes in every state: refusing them is up to the production code.
func (m *model) runBranch(p pair) []move {
	var moves []move
	try := func(v verb, msg id, act func(*branchHost) (wire.Vote, bool)) {
		h := m.branches.Copy(p.a)
		mv := move{action: action{verb: v, msg: msg}}
		if vote, ok := act(&h); ok && h.Index >= m.Local && !m.HTTP {
			mv.sends = m.post(initiator, wire.Phase2a{Votes: []wire.Vote{vote}})
		}
		mv.next = m.branches.Intern(h)
		if mv.next != p.a || mv.sends != 0 {
			moves = append(moves, mv)
		}
	}
	h := m.branches.Get(p.a)
	if h.Index >= m.Local {
		try(prepare, 0, (*branchHost).prepare)
	}
	if !m.AllYes {
		try(chooseToAbort, 0, (*branchHost).chooseToAbort)
	}
	if !m.AllYes && h.Branch.Outcome() == wire.Undecided {
		try(crashRM, 0, (*branchHost).crash)
	}
	for _, e := range m.sets.members(p.b) {
		if d, ok := m.message(e).(wire.Decided); ok {
			try(receive, e, func(h *branchHost) (wire.Vote, bool) {
				h.Branch.Receive(d.Decision)
				return wire.Vote{}, false
			})
		}
	}
	return moves
}

func (h *branchHost) prepare() (wire.Vote, bool) {
	vote, ok := h.Branch.RMPrepare()
	h.Bound = h.Bound || ok
	return vote, ok
}

func (h *branchHost) chooseToAbort() (wire.Vote, bool) { return h.Branch.RMChooseToAbort() }

// crash leaves the branch prepared in its resource, voted for or not, where a
// sweep finds it. A crash that rolls it back is a vote to abort that is lost.
func (h *branchHost) crash() (wire.Vote, bool) {
	h.Branch, h.Bound = rm.FoundPrepared(instance(h.Index)), true
	return wire.Vote{}, false
}

// confirmBranches has nodes vote for an HTTP caller. One that has seen a branch
// prepared may send its vote at any later time, and so may the network.
func (m *model) confirmBranches(s state, step func(action, state)) {
	if m.chosen(s)[wire.RosterInstance]&yes == 0 {
		return
	}
	for i := range m.roster {
		value := wire.ValuePrepared
		if m.branches.Get(s.branches[i]).Branch.State() != rm.Prepared {
			value = wire.ValueAborted
			if !m.VoteMissing {
				continue
			}
		}
		t, vote := s, m.confirmation(pair{id(i), id(value)})
		t.net = m.sets.with(s.net, vote)
		step(action{verb: confirm, who: uint8(i), msg: vote}, t)
	}
}

// postVote returns the ballot-0 vote for branch p.a with the value p.b.
func (m *model) postVote(p pair) id {
	return m.post(initiator, wire.Phase2a{Votes: []wire.Vote{{Instance: instance(int(p.a)), Value: wire.Value(p.b)}}})
}

// A beginning is the initiator's one proposal, and what it does to its branches.
type beginning struct {
	move
	branches [MaxBranches]id
}

// runBegin returns the proposals open to an initiator that has made none.
func (m *model) runBegin(branches [MaxBranches]id) []beginning {
	var all []beginning
	try := func(v verb, roster wire.Vote, act func(*branchHost) (wire.Vote, bool)) {
		b, votes := beginning{branches: branches}, []wire.Vote{roster}
		for i := range m.Local {
			h := m.branches.Copy(branches[i])
			vote, ok := act(&h)
			b.branches[i] = m.branches.Intern(h)
			if v == proposeRoster {
				if !ok {
					return
				}
				votes = append(votes, vote)
			}
		}
		tally := m.machines.Intern(machine{Tally: leader.NewTally(m.Acceptors)})
		b.next, b.sends = m.leaders.Intern(leaderHost{Who: initiator, Machine: tally}), m.post(initiator, wire.Phase2a{Votes: votes})
		b.action = action{verb: v, who: initiator, msg: b.sends}
		all = append(all, b)
	}
	try(proposeRoster, wire.Vote{Instance: wire.RosterInstance, Value: wire.ValuePrepared, Roster: m.roster}, (*branchHost).prepare)
	if !m.AllYes && !m.HTTP {
		try(proposeAborted, wire.Vote{Instance: wire.RosterInstance, Value: wire.ValueAborted}, (*branchHost).chooseToAbort)
	}
	return all
}
