// Package product is a model of one transaction in which every protocol step is
// a call of the production code in ballot, acceptor, leader and rm. The model
// itself supplies what a host does: the network, the disks and the crashes.
//
// As in the specification, a message stays available for ever once it is sent.
// So it can arrive at any time, any number of times, or never.
package product

import (
	"slices"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/chaos/internal/explore"
	"github.com/paxoscommit/paxoscommit/chaos/internal/intern"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// The largest bounds that a state has room for.
const (
	MaxAcceptors = 5
	MaxBranches  = 3
)

// Config bounds the model. Acceptors can always crash and restart, and any
// process can stop for good.
type Config struct {
	Acceptors int
	// Local branches are the initiator's own, and their votes travel with the
	// roster. Remote ones vote unasked, each in a message of its own. Stray ones
	// do too, and are not on the roster.
	Local, Remote, Stray int
	// Ballots is how many recovery ballots each of two nodes may start.
	Ballots [2]int

	// HTTP has a caller that only prepares its branches, or rolls them back. Once
	// the roster is chosen, any nodes vote for those that they have seen prepared.
	// Their votes are equal, so one message stands for all. It needs Local to be 0.
	HTTP bool
	// VoteMissing is a defect of those nodes, whose counterexample is shown: they
	// vote aborted at ballot 0 for a branch that they have not found prepared.
	VoteMissing bool
	// AllYes leaves out votes to abort and the crashes of resource managers.
	AllYes bool
	// Restart lets a node lose its memory before it starts another ballot.
	Restart bool
	// Outbid lets a node start above the ballot in any acceptor's refusal.
	Outbid bool
	// Stale lets a node take the replies to its earlier ballots.
	Stale bool
	// Learn lets acceptors note the decision, and lose it in a crash.
	Learn bool
	// Stepwise makes a step of every reply that a leader takes, and turns off
	// symmetry. It costs many more states than replaying does.
	Stepwise bool
	// Liveness, if set, adds a claim that every branch finishes.
	Liveness Liveness
}

// A Liveness says which processes live on, and so must take their steps.
type Liveness uint8

// The claims about liveness.
const (
	// NoFault has every process live on. It needs Stepwise.
	NoFault Liveness = iota + 1
	// MinorityDead lets the initiator, the second node and the last minority of
	// the acceptors stop for good, with the messages that they have in flight.
	// The first node lives on, and is left alone once it has started a ballot
	// above all before it.
	MinorityDead
)

// The leaders, in state.leaders.
const (
	survivor = iota // the first node
	rival
	initiator
)

// A state holds the id of each process's state, and of the set of all requests
// and decisions that have been sent. Replies are kept with their acceptor.
type state struct {
	acceptors [MaxAcceptors]id
	leaders   [initiator + 1]id
	branches  [MaxBranches]id
	net       id
}

// An envelope is a message on its way. No message names its sender.
type envelope struct {
	Message wire.Message
	// Answers is, in a reply, the ballot of the request.
	Answers ballot.Ballot
	// Insistent says that the sender lives on, and repeats it until it arrives.
	Insistent bool
}

type verb uint8

const (
	answer verb = iota // an acceptor's steps
	learn
	crashAcceptor
	prepare // a branch's
	chooseToAbort
	receive
	confirm
	crashRM
	proposeRoster // a leader's
	proposeAborted
	startBallot
	restart
	take
	propose
	decide
)

// An action is a step of the process numbered who among those of its kind.
type action struct {
	verb verb
	who  uint8
	from uint16 // the acceptor whose reply is taken
	msg  id     // the message that is taken, or else sent
}

type model struct {
	Config
	roster []wire.Member

	envelopes *intern.Table[envelope]
	sets      *sets
	acceptors *intern.Table[acceptorHost]
	branches  *intern.Table[branchHost]
	leaders   *intern.Table[leaderHost]
	machines  *intern.Table[machine]

	// Production code runs once for each local state and input.
	acceptorMoves func(pair) []move
	delivered     func(pair) move
	branchMoves   func(pair) []move
	confirmation  func(pair) id
	begun         func([MaxBranches]id) []beginning
	started       func(start) move
	called        func(call) outcome
	inbox         func(pair) id
	leaderRuns    func(replay) []run

	oracle
}

// A move is a step that changes one process, and may send a message.
type move struct {
	action
	next, sends id
}

// New returns the model that c bounds.
func New(c Config) explore.Checker { return newModel(c).build() }

func newModel(c Config) *model {
	m := &model{
		Config: c, envelopes: intern.NewTable[envelope](), sets: newSets(),
		acceptors: intern.NewTable[acceptorHost](), branches: intern.NewTable[branchHost](),
		leaders: intern.NewTable[leaderHost](), machines: intern.NewTable[machine](),
	}
	for i := range c.Local + c.Remote {
		m.roster = append(m.roster, wire.Member{Branch: instance(i), Resource: "db", Store: 1})
	}
	m.acceptorMoves, m.delivered = intern.Memo(m.runAcceptor), intern.Memo(m.runDelivery)
	m.branchMoves, m.begun = intern.Memo(m.runBranch), intern.Memo(m.runBegin)
	m.started, m.called = intern.Memo(m.runStart), intern.Memo(m.runCall)
	m.inbox, m.leaderRuns = intern.Memo(m.addressed), intern.Memo(m.runLeader)
	m.confirmation = intern.Memo(m.postVote)
	m.oracle = newOracle(m)
	return m
}

func (m *model) build() explore.Model[state, action] {
	built := explore.Model[state, action]{Next: m.next, Properties: m.properties(), Describe: m.describe, Show: m.show}
	for i := range m.branchCount() {
		built.Init.branches[i] = m.branches.Intern(branchHost{Index: i, Branch: rm.NewBranch(instance(i))})
	}
	for who := range initiator {
		built.Init.leaders[who] = m.leaders.Intern(m.boot(leaderHost{Who: who}))
	}
	if !m.Stepwise && m.Liveness == 0 {
		// A replaying leader remembers nothing of who answered it.
		built.Canonical = func(s state) state {
			slices.Sort(s.acceptors[:m.Acceptors])
			return s
		}
	}
	return built
}

func (m *model) branchCount() int { return m.Local + m.Remote + m.Stray }

func instance(branch int) wire.Instance { return wire.Instance(branch + 1) }

func (m *model) next(s state, step func(action, state)) {
	for i := range m.Acceptors {
		for _, mv := range m.acceptorMoves(pair{s.acceptors[i], s.net}) {
			t := s
			t.acceptors[i], t.net, mv.who = mv.next, m.sets.with(s.net, mv.sends), uint8(i)
			step(mv.action, t)
		}
	}
	for i := range m.branchCount() {
		for _, mv := range m.branchMoves(pair{s.branches[i], s.net}) {
			t := s
			t.branches[i], t.net, mv.who = mv.next, m.sets.with(s.net, mv.sends), uint8(i)
			step(mv.action, t)
		}
	}
	if m.HTTP {
		m.confirmBranches(s, step)
	}
	if s.leaders[initiator] == 0 {
		for _, b := range m.begun(s.branches) {
			t := s
			t.leaders[initiator], t.branches, t.net = b.next, b.branches, m.sets.with(s.net, b.sends)
			step(b.action, t)
		}
	}
	for who := range initiator {
		m.startBallots(s, who, step)
	}
	for who := range s.leaders {
		m.lead(s, who, step)
	}
}

func (m *model) message(e id) wire.Message { return m.envelopes.Get(e).Message }

// post returns the id of a request or a decision from the given leader. Votes
// count as the initiator's.
func (m *model) post(who int, msg wire.Message) id {
	return m.envelopes.Intern(envelope{Message: msg, Insistent: m.lives(who)})
}

func (m *model) lives(leader int) bool {
	return m.Liveness == NoFault || (m.Liveness == MinorityDead && leader == survivor)
}
