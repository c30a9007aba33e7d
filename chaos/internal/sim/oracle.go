package sim

import (
	"slices"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/wire"
)

// The oracle sees everything, and works out what is chosen by itself: it shares
// no counting with the code that it checks.
type oracle struct {
	epochs      []wire.Membership // as first stored
	watermarkMs int64             // the highest that any node has stored
	changes     []change
	byID        map[wire.TxID]*history
	all         []*history
}

type history struct {
	id        wire.TxID
	proposals []proposal
	leaders   []leadership
	chosen    []wire.Vote
	promised  [maxHosts]ballot.Ballot        // as each store has said
	doomed    bool                           // it was forgotten undecided, and so may never commit
	withdrawn []wire.Instance                // joined, and never voted
	gaveUp    bool                           // the initiator will never propose a roster
	direct    bool                           // it has committed in one phase, without the nodes
	branches  map[wire.Instance]wire.Outcome // those that were ever prepared, as last finished on any server
	holders   map[wire.Instance]*resource
	closed    []wire.Instance // rightly taken for finished: the operator said so, or they were before they came back
	readOnly  []wire.Instance // they voted unprepared
	// disturbed says that a branch was prepared late or came back, and so may be held.
	disturbed bool
}

type proposal struct {
	wire.Accepted
	by []voter
}

// A voter counts only with others of its epoch.
type voter struct {
	store wire.StoreID
	epoch wire.Epoch
}

type leadership struct {
	bal  ballot.Ballot
	node wire.StoreID
	boot uint32
}

func newOracle(founding wire.Membership) oracle {
	return oracle{epochs: []wire.Membership{founding}, byID: make(map[wire.TxID]*history)}
}

func (o *oracle) members() wire.Membership { return o.epochs[len(o.epochs)-1] }

func (o *oracle) of(id wire.TxID) *history {
	h := o.byID[id]
	if h == nil {
		h = &history{id: id, branches: make(map[wire.Instance]wire.Outcome), holders: make(map[wire.Instance]*resource)}
		o.byID[id], o.all = h, append(o.all, h)
	}
	return h
}

func (o *oracle) gaveUp(id wire.TxID) { o.of(id).gaveUp = true }

func (o *oracle) withdrew(x wire.XID) {
	h := o.of(x.Tx)
	h.withdrawn = append(h.withdrawn, x.Branch)
}

func (o *oracle) prepared(r *resource, x wire.XID) {
	h := o.of(x.Tx)
	h.branches[x.Branch], h.holders[x.Branch] = wire.Undecided, r
	// The nodes' clocks may run fast, and then the watermark shows better what is late.
	h.disturbed = h.disturbed || x.Tx.DeadlineMs() < max(epochMs+r.w.now.Milliseconds(), o.watermarkMs+1000)
}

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

func (h *history) led(l leadership) {
	if i := slices.IndexFunc(h.leaders, func(k leadership) bool { return k.bal == l.bal }); i < 0 {
		h.leaders = append(h.leaders, l)
	} else if h.leaders[i] != l {
		violate("invariant 4: ballot %v of %v is used again, by another node or after a restart", l.bal, h.id)
	}
}

// accepted counts a vote that a node holds as its own.
func (o *oracle) accepted(n *node, epoch wire.Epoch, h *history, a wire.Accepted) {
	p, v, members := h.proposed(n, a), voter{n.store, epoch}, o.epochs[epoch-1]
	if _, member := members.Acceptor(n.store); !member {
		violate("invariant 8: %s voted in epoch %d, of which it is no member", n.name, epoch)
	}
	if slices.Contains(p.by, v) {
		return
	}
	p.by = append(p.by, v)
	voters := 0
	for _, v := range p.by {
		if v.epoch == epoch {
			voters++
		}
	}
	if 2*voters <= len(members.Nodes) {
		return
	}
	if earlier := h.value(a.Vote.Instance); earlier.Value == 0 {
		h.chosen = append(h.chosen, a.Vote)
	} else if !earlier.Equal(a.Vote) {
		violate("invariant 2: %v has chosen both %v and %v", h.id, earlier, a.Vote)
	}
}

func (h *history) proposed(n *node, a wire.Accepted) *proposal {
	p := h.proposal(a.Bal, a.Vote.Instance)
	if p == nil || !p.Vote.Equal(a.Vote) {
		violate("%s accepted %v in %v, which nobody proposed", n.name, a, h.id)
	}
	return p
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
	case committed && h.doomed:
		violate("AC1: %v has committed after it was forgotten undecided", h.id)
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
	switch {
	case slices.Contains(h.withdrawn, x.Branch):
		want = wire.Aborted
	case want == wire.Undecided && x.Tx.DeadlineMs() < o.watermarkMs:
		want, h.doomed = wire.Aborted, true
	case want == wire.Undecided:
		rule = "invariant 5"
	case want == wire.Committed && !slices.ContainsFunc(truth.Roster, func(m wire.Member) bool { return m.Branch == x.Branch }):
		want, rule = wire.Aborted, "invariant 6"
	}
	if outcome != want {
		violate("%s: %s made %v %v, and it must be %v", rule, who, x, outcome, want)
	}
	h.branches[x.Branch] = outcome
}

// done reports whether the nodes may take a branch of a commit for finished.
func (h *history) done(b wire.Instance) bool {
	if slices.Contains(h.readOnly, b) {
		return true
	}
	committed := h.branches[b] == wire.Committed && h.holders[b].safelyCommitted(wire.XID{Tx: h.id, Branch: b})
	return committed || slices.Contains(h.closed, b)
}

// audit checks, when all is quiet, that no commit lacks a branch. Only an asynchronous
// standby may lose one. Unless the branch had committed on the former primary, the nodes
// must then have reported it to the operator, who closes nothing else.
func (o *oracle) audit() {
	for _, h := range o.all {
		for _, m := range h.truth().Roster {
			if slices.Contains(h.readOnly, m.Branch) {
				continue
			}
			if !h.done(m.Branch) {
				violate("AC1: %v has committed without branch %d", h.id, m.Branch)
			}
			r := h.holders[m.Branch]
			if outcome := r.primary.outcomes[wire.XID{Tx: h.id, Branch: m.Branch}]; outcome != wire.Committed && r.w.plan.replication != asynchronous {
				violate("invariant 11: %v has committed, and branch %d is %v on the primary", h.id, m.Branch, outcome)
			}
		}
	}
}
