// Package lifetime is a model of one transaction while the cluster forgets it
// and changes its members. Records, proposals and tallies are the production
// code's. The rules of a node around them are the model's own.
//
// A message stays available for ever once it is sent, so an initiator or a leader
// of any epoch may be frozen for any time. A step that only makes a node refuse
// more, such as raising its fence or entering an epoch, is taken with the first step
// that needs it: until then, a refusal is the same as a lost request.
//
// With one transaction, each limit on deadlines is a flag that says whether the limit has
// passed it. A node "releases" the transaction when it tells its peers of a local
// watermark above it. "The watermark" alone is the global one.
package lifetime

import (
	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/chaos/internal/explore"
)

// The largest bounds that a state has room for.
const (
	maxNodes  = 6
	maxEpochs = 3
	// MaxBallots counts ballot 0.
	MaxBallots = 4
)

// Config bounds the model.
type Config struct {
	// Epochs lists each epoch's members, a letter from A to F for each store.
	Epochs []string
	// Born is the index in Epochs of the epoch in the transaction's id.
	Born uint8
	// Ballots counts ballot 0. Each of the others may belong to any epoch.
	Ballots int
	// Forget puts the transaction where the nodes' fences can pass it, and adds what
	// matters then: its branches, and the decisions that nodes learn.
	Forget bool
	// Crashes makes steps of learning, syncing and losing a decision. Without it a
	// node syncs a commit at once, and learns the rest only for as long as it takes
	// to release it. That is all that the rest enables, in far fewer states.
	Crashes bool
	// Delay lets one answer to a new member arrive late, and more than once.
	Delay bool
	// Without is the guard to leave out, if any. A counterexample is then expected.
	Without Guard
}

// A Guard is a rule that safety depends on.
type Guard uint8

// The guards.
const (
	Fence               Guard = iota + 1 // a node that releases the transaction refuses ballot 0
	AllRelease                           // the watermark rises only when every member has released
	DurableAck                           // a decision is synced before it is acknowledged
	OwnAck                               // also by the node that releases the transaction
	Unknown                              // an initiator does not take forgotten for aborted
	OwnVotes                             // an acceptance below the promise is not counted
	MergeFirst                           // a member acts on an older transaction only after merging it
	SourceEntered                        // a source has left the old epoch
	TalliedByEpoch                       // replies at ballot 0 count only in their epoch
	CompleteVoters                       // only members that have caught up choose the next epoch
	FenceTravels                         // news of an epoch brings the sender's fence
	WatermarkNamesEpoch                  // news of a watermark brings the sender's epoch
	MergeEnds                            // a node that has caught up merges no more
	FreshStores                          // a removed store is never a member again, which is up to Config.Epochs
)

// An epochSet has a bit for each index of Config.Epochs.
type epochSet uint8

func (s epochSet) has(e uint8) bool { return s&(1<<e) != 0 }

// A node holds its own state, and the messages that it has sent. It has no
// padding, so that a state is hashed and compared in one piece.
type node struct {
	votes             uint16                // a voteBit for each Phase2b, or report that counts as one
	promises          [MaxBallots - 1]reply // its Phase1b for each recovery ballot that has yet to propose
	memory, disk      record
	epoch             uint8
	merged            bool // the state transfer has brought it the transaction
	complete          bool // it has relied on having caught up
	fenced, watermark bool
	acked             epochSet
	released          epochSet
	delayed           page
	sources           ballot.Set // whom it has merged from, until they are enough
}

func voteBit(epoch uint8, bal int) uint16 { return 1 << (int(epoch)*MaxBallots + bal) }

// A lead is what has become of a recovery ballot.
type lead struct {
	started  bool
	epoch    uint8
	proposal request
}

type state struct {
	nodes      [maxNodes]node
	leads      [MaxBallots]lead
	branches   [2]branch
	reported   outcomes
	latest     uint8    // the last epoch that has been chosen
	newsFence  epochSet // the epochs whose first node was fenced
	watermarks epochSet // the first epoch in which a node has had the watermark, if any
}

// An action is a step of node who, or of a leader or a branch.
type action struct {
	verb      verb
	who, from int // from is another node, a ballot or an epoch
}

type model struct {
	Config
	members []ballot.Set
	size    int // the number of nodes
	*code
	renamings [][maxNodes]int
}

// New returns the model that c bounds.
func New(c Config) explore.Checker { return newModel(c).build() }

func newModel(c Config) *model {
	m := &model{Config: c, code: newCode()}
	for _, names := range c.Epochs {
		var set ballot.Set
		for _, name := range names {
			set = set.With(ballot.Acceptor(name - 'A'))
			m.size = max(m.size, int(name-'A')+1)
		}
		m.members = append(m.members, set)
	}
	m.findRenamings([maxNodes]int{}, 0, 0)
	return m
}

func (m *model) build() explore.Model[state, action] {
	built := explore.Model[state, action]{Next: m.next, Canonical: m.canonical, Properties: m.properties(), Describe: m.describe, Show: m.show}
	for i := range m.size {
		built.Init.nodes[i].merged = m.member(i, 0)
	}
	if m.Forget {
		built.Init.branches[1] = working
	}
	return built
}

func (m *model) keeps(g Guard) bool { return m.Without != g }

func (m *model) member(i int, epoch uint8) bool { return m.members[epoch].Has(ballot.Acceptor(i)) }

func (m *model) majority(set ballot.Set, epoch uint8) bool {
	return 2*(set&m.members[epoch]).Len() > m.members[epoch].Len()
}

// those returns the nodes of which is is true.
func (m *model) those(s *state, is func(*node) bool) (set ballot.Set) {
	for i := range m.size {
		if is(&s.nodes[i]) {
			set = set.With(ballot.Acceptor(i))
		}
	}
	return set
}

// acts reports whether node i may vote on the transaction, report it and sweep it.
func (m *model) acts(s *state, i int) bool {
	n := &s.nodes[i]
	return m.member(i, n.epoch) && n.epoch >= m.Born && (n.epoch == m.Born || n.merged || !m.keeps(MergeFirst))
}

// A stepper offers the steps from one state: change t, and then call emit.
type stepper struct {
	*model
	s, t state
	step func(action, state)
}

func (m *model) next(s state, step func(action, state)) {
	x := stepper{m, s, s, step}
	x.changeMembers()
	for bal := 1; bal < m.Ballots; bal++ {
		x.propose(bal)
	}
	for i := range m.size {
		x.transfer(i)
		if m.acts(&x.s, i) && !s.nodes[i].watermark {
			x.accept(i)
		}
		if m.Forget {
			x.note(i)
			x.forget(i)
		}
	}
	if m.Forget {
		x.runBranches()
	}
}

func (x *stepper) emit(v verb, who, from int) {
	if x.t != x.s {
		x.announce(&x.t)
		if x.Forget {
			x.tidy(&x.t)
		}
		x.step(action{v, who, from}, x.t)
		x.t = x.s
	}
}
