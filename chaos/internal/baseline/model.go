// Package baseline holds models of plain two-phase commit. Every protocol step
// is a call of the state machines in internal/twopc; the models supply the
// network, the logs and the faults.
package baseline

import (
	"github.com/paxoscommit/paxoscommit/internal/twopc"
	"github.com/paxoscommit/paxoscommit/wire"
)

// MaxParticipants is the most that a state has room for.
const MaxParticipants = 4

// The participants are processes 0 and up, and the coordinator is the last.
const (
	coordinator = MaxParticipants
	processes   = MaxParticipants + 1
)

// A log is a process's last record, and the last that is sure to be on disk.
type log struct{ last, forced twopc.Record }

// outcomes is a set of decisions.
type outcomes uint8

const (
	commit outcomes = 1 << wire.Committed
	abort  outcomes = 1 << wire.Aborted
)

func setOf(o wire.Outcome) outcomes { return 1 << o & (commit | abort) }

type state struct {
	coordinator  twopc.Coordinator
	participants [MaxParticipants]twopc.Participant
	logs         [processes]log
	// net has a bit for each kind of message in flight, by sender and receiver.
	net   [processes][processes]uint8
	asked bool // the coordinator has requested the votes
	dead  bool // it has died for good
	// forgot says that it has dropped a commit, so that ABORT is no decision.
	forgot bool

	// What has ever happened, which no crash erases.
	decided  [processes]outcomes
	votedYes uint8
}

type verb uint8

const (
	request verb = iota
	voteYes
	voteNo
	deliver
	deliverVotes
	timeout
	forget
	// The rest are faults.
	lose
	crash
	crashLosing
	die
)

type action struct {
	verb      verb
	who, from int
	msg       twopc.Message
}

type model struct {
	n     int
	names []string // of the participants

	unasked  bool // participants may vote before VOTE-REQ
	timeouts bool
	// With faults, processes crash and restart, the coordinator forgets, and a
	// message can be taken again and again until all that is in flight is lost.
	faults bool
	mortal bool // the coordinator may die for good

	// Defects of the host, whose counterexamples are shown.
	reckless bool // a participant commits whatever it is told
	deaf     bool // only a participant that has not voted takes the decision
}

func (m *model) peers(i int) twopc.Set { return twopc.All(m.n) &^ twopc.Only(i) }

func (m *model) init() state {
	s := state{coordinator: twopc.NewCoordinator(twopc.All(m.n))}
	for i := range m.n {
		s.participants[i] = twopc.NewParticipant(m.peers(i))
	}
	return s
}

func (m *model) next(s state, step func(action, state)) {
	try := func(a action) {
		t := s
		m.apply(&t, a)
		step(a, t)
	}
	if !s.dead {
		m.coordinatorActions(&s, try)
		m.processActions(&s, coordinator, try)
	}
	for i := range m.n {
		if s.inFlight(coordinator, i, twopc.VoteReq) || (m.unasked && s.logs[i].last == twopc.NoRecord) {
			try(action{verb: voteYes, who: i})
			try(action{verb: voteNo, who: i})
		}
		m.processActions(&s, i, try)
	}
}

func (m *model) coordinatorActions(s *state, try func(action)) {
	if !s.asked {
		try(action{verb: request, who: coordinator})
	}
	if m.unasked && m.yesInFlight(s) == twopc.All(m.n) {
		try(action{verb: deliverVotes, who: coordinator})
	}
	if m.faults && s.coordinator.Done() {
		try(action{verb: forget, who: coordinator})
	}
	if m.faults {
		try(action{verb: lose, who: coordinator})
	}
	if m.mortal {
		try(action{verb: die, who: coordinator})
	}
}

// processActions tries what the coordinator and a participant have in common.
func (m *model) processActions(s *state, who int, try func(action)) {
	if m.timeouts {
		try(action{verb: timeout, who: who})
	}
	if m.faults {
		try(action{verb: crash, who: who})
		try(action{verb: crashLosing, who: who})
	}
	if m.deaf && who != coordinator && s.participants[who].Uncertain() {
		return
	}
	for from := range processes {
		// Taking VOTE-REQ is voting.
		for msg := twopc.VoteReq + 1; s.net[from][who]>>msg != 0; msg++ {
			if s.inFlight(from, who, msg) {
				try(action{deliver, who, from, msg})
			}
		}
	}
}

func (s *state) inFlight(from, to int, msg twopc.Message) bool { return s.net[from][to]&(1<<msg) != 0 }

func (m *model) yesInFlight(s *state) (from twopc.Set) {
	for i := range m.n {
		if s.inFlight(i, coordinator, twopc.Yes) {
			from |= twopc.Only(i)
		}
	}
	return from
}

func (s *state) outcome(who int) wire.Outcome {
	if who == coordinator {
		return s.coordinator.Outcome()
	}
	return s.participants[who].Outcome()
}
