package baseline

import (
	"slices"

	"github.com/paxoscommit/paxoscommit/chaos/internal/explore"
	"github.com/paxoscommit/paxoscommit/internal/twopc"
	"github.com/paxoscommit/paxoscommit/wire"
)

type property = explore.Property[state, action]

var numbered = []string{"p1", "p2", "p3", "p4"}

func (m *model) claim(properties ...property) explore.Checker {
	return explore.Model[state, action]{Init: m.init(), Next: m.next, Properties: properties, Describe: m.describe, Show: m.show}
}

// FaultFree has n participants that vote as they please, and nothing goes wrong.
func FaultFree(n int) explore.Checker {
	m := &model{n: n, names: numbered}
	return m.claim(
		property{Name: "each process logs and sends only what its role may", Always: m.typeOK},
		m.atomicity(),
		property{Name: "the coordinator and the participants agree", Always: func(s state) bool {
			c := s.decided[coordinator]
			return c == 0 || m.ever(s)&^c == 0
		}},
		property{Name: "AC4: with no fault and all votes yes, all commit", Fair: noFault, Eventually: func(s state) bool {
			return m.allDecided(s) && (twopc.Set(s.votedYes) != twopc.All(n) || m.ever(s) == commit)
		}},
		property{Name: "without fairness, all decide", Fails: true, Eventually: m.allDecided},
		property{Name: "with weak fairness, all decide", Fair: noFault, Eventually: m.allDecided},
		m.commits(),
	)
}

// BrokenParticipant is FaultFree with participants that commit on any decision.
func BrokenParticipant(n int) explore.Checker {
	m := &model{n: n, names: numbered, reckless: true}
	atomicity := m.atomicity()
	atomicity.Fails = true
	return m.claim(atomicity)
}

// Faulty has requested and unasked votes, timeouts at any moment, lost and
// repeated messages, and any number of crashes and restarts.
func Faulty(n int) explore.Checker {
	m := &model{n: n, names: numbered, unasked: true, timeouts: true, faults: true}
	return m.claim(append(m.safety(),
		property{Name: "each process logs and sends only what its role may", Always: m.typeOK},
		property{
			Name: "AC5: once the faults stop, all decide and the coordinator can forget", Fair: noFault, Finite: isFault,
			Eventually: func(s state) bool { return m.allDecided(s) && s.coordinator.Done() },
		},
		property{Name: "a commit is acknowledged and forgotten", Reaches: func(s state) bool { return s.forgot }},
	)...)
}

// Blocking has a coordinator that may die for good, and no other fault.
func Blocking(n int) explore.Checker {
	m := &model{n: n, names: numbered, timeouts: true, mortal: true}
	return m.claim(append(m.safety(),
		property{Name: "with the coordinator dead for good, every participant decides", Fails: true, Fair: noFault, Eventually: m.participantsDecided},
		property{Name: "cooperative termination frees all unless all are uncertain", Fair: noFault, Eventually: func(s state) bool {
			return m.participantsDecided(s) || !slices.ContainsFunc(s.participants[:n], func(p twopc.Participant) bool { return !p.Uncertain() })
		}},
	)...)
}

// Voucher redeems a voucher between a holder and a collector, who prepare
// unasked. The voucher is redeemed when the coordinator commits. With deaf set,
// only a party that has not prepared can receive the decision, as in the
// published VoucherRedeem.
func Voucher(deaf bool) explore.Checker {
	m := &model{n: 2, names: []string{"the holder", "the collector"}, unasked: true, timeouts: true, deaf: deaf}
	consistent := m.atomicity()
	consistent.Name = "VTPConsistent: neither party redeems while the other aborts"
	all := []property{
		{Name: "VTPTypeOK", Always: m.typeOK},
		consistent,
		{Name: "a voucher goes from valid to redeemed, and never back", Step: func(s, t state) bool {
			return s.outcome(coordinator) != wire.Committed || t.outcome(coordinator) == wire.Committed
		}},
		{Name: "both parties learn the outcome", Fails: deaf, Fair: noFault, Eventually: m.participantsDecided},
	}
	if !deaf {
		all = append(all, m.commits())
	}
	return m.claim(all...)
}

func noFault(a action) bool { return !isFault(a) }
func isFault(a action) bool { return a.verb >= lose }

func (m *model) safety() []property {
	return []property{
		{Name: "AC1: all processes that decide agree", Always: func(s state) bool { return m.ever(s)|s.decided[coordinator] != commit|abort }},
		{Name: "AC2: no process reverses its decision", Always: func(s state) bool { return !slices.Contains(s.decided[:], commit|abort) }},
		{Name: "AC3: a commit has every vote", Always: func(s state) bool {
			return (m.ever(s)|s.decided[coordinator])&commit == 0 || twopc.Set(s.votedYes) == twopc.All(m.n)
		}},
	}
}

func (m *model) atomicity() property {
	return property{Name: "atomicity: no participant commits while another aborts", Always: func(s state) bool { return m.ever(s) != commit|abort }}
}

func (m *model) commits() property {
	return property{Name: "all commit", Reaches: func(s state) bool { return m.allDecided(s) && m.ever(s) == commit }}
}

// ever returns the decisions that participants have ever reached.
func (m *model) ever(s state) (all outcomes) {
	for _, o := range s.decided[:m.n] {
		all |= o
	}
	return all
}

func (m *model) participantsDecided(s state) bool {
	return !slices.ContainsFunc(s.participants[:m.n], func(p twopc.Participant) bool { return p.Outcome() == wire.Undecided })
}

func (m *model) allDecided(s state) bool {
	return m.participantsDecided(s) && s.outcome(coordinator) != wire.Undecided
}

func (m *model) typeOK(s state) bool {
	const (
		decisions = 1<<twopc.Commit | 1<<twopc.Abort
		down      = 1<<twopc.VoteReq | decisions
		up        = 1<<twopc.Yes | 1<<twopc.No | 1<<twopc.Ack | 1<<twopc.DecisionReq
		across    = 1<<twopc.DecisionReq | decisions
	)
	for i := range m.n {
		if s.logs[i].last == twopc.EndRecord || s.net[coordinator][i]&^down != 0 || s.net[i][coordinator]&^up != 0 || s.net[i][i] != 0 {
			return false
		}
		if slices.ContainsFunc(s.net[i][:m.n], func(sent uint8) bool { return sent&^across != 0 }) {
			return false
		}
	}
	last := s.logs[coordinator].last
	return last != twopc.YesRecord && last != twopc.AbortRecord
}
