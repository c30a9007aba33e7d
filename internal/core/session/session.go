// Package session is the side of the protocol that runs transactions, as one state
// machine: it mints ids, votes at ballot 0, learns outcomes as the initial leader,
// and hands over to the nodes what it cannot finish. It serves an initiator, a
// service that joins another's transaction, and a node's gateway for HTTP callers.
// It has no goroutine, socket or clock, so the product and the simulator both run it.
//
// Its owner is whoever drives it: package agent, or the simulator. Every now is the owner's
// monotonic time. After any call, the owner carries out what Drain returns.
//
// A vote goes this way. [Session.Commit] (txn.go) builds one phase 2a message with the
// roster and the owner's votes, and propose (vote.go) addresses it to a majority. The
// replies come in through [Session.Step] and are counted by onPhase2b. Once they decide the
// transaction, it appears in [Output].Ready. [Session.Tick] repeats whatever is late.
//
// nodes.go keeps track of which nodes are reachable, gateway.go has the operations for HTTP
// callers, and keeper.go finishes the branches of a resource that the nodes cannot reach.
package session

import (
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/core/clustertime"
	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	// Tick is how often to call Session.Tick while the session is Busy.
	Tick = 10 * time.Millisecond
	// HeartbeatEvery is how often to call it otherwise.
	HeartbeatEvery = 250 * time.Millisecond

	// silence is how long a node may send nothing and still count as reachable.
	silence = 2 * time.Second
)

// A Send is a message for a node. A lazy one may wait, and be written with the next.
type Send struct {
	To      wire.StoreID
	Message wire.Message
	Lazy    bool
}

// Output is what a Session wants done. It is valid until the next call.
type Output struct {
	Sends []Send
	Ready []*Txn // transactions whose wait has just ended
}

// A Session is the protocol's state for one run of a process that runs transactions. It is
// not safe for concurrent use, and neither are its Txns and Keepers.
type Session struct {
	// NeverHandsOver stops the session from asking the nodes to finish a decided
	// transaction that its owner is slow to apply.
	NeverHandsOver bool

	self    wire.Incarnation
	counter uint64
	clock   clustertime.Clock

	members   wire.Membership
	nodes     int        // len(members.Nodes)
	links     []link     // one for each connected node, whether or not it is a member
	connected ballot.Set // the members that have a link
	// preference orders the acceptors. Votes go to the first F+1 that are
	// reachable, and one that makes a transaction wait moves to the back.
	preference []ballot.Acceptor
	// firstAnswer is a moving average of how long the quickest acceptor takes.
	firstAnswer time.Duration

	// byID holds the Txns that wait for the nodes. One process can have several parts in a
	// transaction, so each entry heads a list that is linked by Txn.sibling.
	byID    map[wire.TxID]*Txn
	open    []*Txn // in order of arrival; Tick drops those that no longer wait
	keepers []*Keeper

	heartbeatAt time.Duration
	out         Output
}

// New returns a Session. self must never have been used before, because only a
// transaction's own incarnation may propose at ballot 0, and only once.
func New(members wire.Membership, self wire.Incarnation) *Session {
	s := &Session{self: self, byID: make(map[wire.TxID]*Txn), members: wire.Membership{Cluster: members.Cluster}}
	s.Follow(0, members)
	return s
}

// Busy reports whether any transaction waits for the nodes, or did since the last Tick.
func (s *Session) Busy() bool { return len(s.open) > 0 }

// Tick sends heartbeats and repeats requests that are late.
func (s *Session) Tick(now time.Duration) {
	if now >= s.heartbeatAt {
		s.heartbeatAt = now + HeartbeatEvery - Tick
		for _, l := range s.links {
			s.out.Sends = append(s.out.Sends, Send{To: l.store, Message: wire.Heartbeat{Sent: now}})
		}
	}
	s.open = slices.DeleteFunc(s.open, func(t *Txn) bool {
		// Past its deadline the nodes take a transaction over unasked.
		if t.ended && now >= t.deadline {
			s.Drop(t)
		}
		if t.tracked && now >= t.retryAt {
			s.retry(now, t)
		}
		if t.applying && now >= t.handOverAt {
			t.applying = false
			s.askRecovery(now, t)
		}
		t.listed = t.tracked || t.applying
		return !t.listed
	})
}

// Step takes a message from a node.
func (s *Session) Step(now time.Duration, node wire.StoreID, m wire.Message) {
	if next, ok := m.(wire.Membership); ok {
		s.Follow(now, next)
		return
	}
	from, member := s.members.Acceptor(node)
	l := s.link(node)
	if !member || l == nil {
		return
	}
	l.heardAt = now
	switch m := m.(type) {
	case wire.Phase2b:
		if m.Epoch == s.members.Epoch {
			s.each(m.Tx, func(t *Txn) { s.onPhase2b(now, from, t, m) })
		}
	case wire.Report:
		if m.Epoch == s.members.Epoch {
			s.each(m.Tx, func(t *Txn) { s.onReport(now, from, t, m) })
		}
	case wire.Refused:
		s.each(m.Tx, func(t *Txn) { s.onRefused(now, from, t, m) })
	case wire.Decided:
		s.each(m.Tx, func(t *Txn) {
			t.nodesKnow = true
			s.decide(now, t, m.Decision)
		})
		for _, k := range s.keepers {
			k.onDecided(now, m)
		}
	case wire.Forgotten:
		s.each(m.Tx, func(t *Txn) {
			t.nodesKnow = true
			t.forgotten = true
			s.wake(t)
		})
	case wire.Recalled:
		if k := s.keeper(m.Resource); k != nil && m.Epoch == s.members.Epoch {
			k.Recalled(from, s.nodes, m)
		}
	case wire.Override:
		if k := s.keeper(m.Resource); k != nil {
			k.Override(m.Tx, m.Outcome)
		}
	case wire.Resources:
		l.resources = m.Resources
	case wire.Pulse:
		l.refusing = m.Refusing
		s.clock.Pulse(now, node, m)
	}
}

// Drain returns what the calls since the last Drain want done.
func (s *Session) Drain() Output {
	out := s.out
	s.out = Output{out.Sends[:0], out.Ready[:0]}
	return out
}

// each calls do for every Txn that waits for the nodes' word on the transaction.
func (s *Session) each(id wire.TxID, do func(*Txn)) {
	for t := s.byID[id]; t != nil; {
		next := t.sibling // do may drop t
		do(t)
		t = next
	}
}

// track has the nodes' messages about t delivered to it, and its request repeated by Tick.
func (s *Session) track(t *Txn) {
	if !t.tracked {
		t.tracked = true
		t.sibling = s.byID[t.id]
		s.byID[t.id] = t
	}
	s.list(t)
}

// list has Tick look at t.
func (s *Session) list(t *Txn) {
	if !t.listed {
		t.listed = true
		s.open = append(s.open, t)
	}
}

// Drop stops all requests for t.
func (s *Session) Drop(t *Txn) {
	if !t.tracked {
		return
	}
	switch head := s.byID[t.id]; {
	case head == t && t.sibling == nil:
		delete(s.byID, t.id)
	case head == t:
		s.byID[t.id] = t.sibling
	default:
		for head.sibling != t {
			head = head.sibling
		}
		head.sibling = t.sibling
	}
	t.tracked = false
	t.recovering = false
	t.sibling = nil
}

// wake ends t's wait, without a decision.
func (s *Session) wake(t *Txn) {
	s.Drop(t)
	s.out.Ready = append(s.out.Ready, t)
}

func (s *Session) sendTo(nodes ballot.Set, m wire.Message, lazy bool) {
	for a, n := range s.members.Nodes {
		if nodes.Has(ballot.Acceptor(a)) {
			s.out.Sends = append(s.out.Sends, Send{n.Store, m, lazy})
		}
	}
}
