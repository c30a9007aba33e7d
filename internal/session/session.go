// Package session is an application's side of the protocol as one state machine:
// it mints ids, votes at ballot 0, learns outcomes as the initial leader, and
// hands over to the nodes what it cannot finish. It has no goroutine, socket or
// clock, so the SDK and the simulator both run it.
//
// Every now is the owner's monotonic time. After any call, the owner carries out
// what Drain returns.
package session

import (
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/clustertime"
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

// A Send is a message for a node. A lazy one may wait to ride with the next.
type Send struct {
	To      ballot.Acceptor
	Message wire.Message
	Lazy    bool
}

// Output is what a Session wants done. It is valid until the next call.
type Output struct {
	Sends   []Send
	Decided []*Txn // transactions whose decision has just become known
}

// A Session is one incarnation of an initiator.
type Session struct {
	members wire.Membership
	nodes   int
	self    wire.Incarnation
	counter uint64
	clock   clustertime.Clock

	connected ballot.Set
	heardAt   [ballot.MaxAcceptors]time.Duration
	// preference orders the acceptors. Votes go to the first F+1 that are
	// reachable, and one that makes a transaction wait moves to the back.
	preference []ballot.Acceptor
	// firstAnswer is a moving average of how long the quickest acceptor takes.
	firstAnswer time.Duration

	byID        map[wire.TxID]*Txn
	open        []*Txn // in order of arrival; those not in byID are dropped by Tick
	heartbeatAt time.Duration
	out         Output
}

// New returns a Session. self must never have been used before, because only a
// transaction's own incarnation may propose at ballot 0, and only once.
func New(members wire.Membership, self wire.Incarnation) *Session {
	s := &Session{members: members, nodes: len(members.Nodes), self: self, byID: make(map[wire.TxID]*Txn)}
	for a := range ballot.Acceptor(s.nodes) {
		s.preference = append(s.preference, a)
	}
	return s
}

// Connected says that a node has answered the handshake, with its wall clock.
func (s *Session) Connected(now time.Duration, node ballot.Acceptor, wallMs int64) {
	s.connected, s.heardAt[node] = s.connected.With(node), now
	s.clock.Observe(now, node, wallMs)
	s.hasten(now)
}

// Disconnected says that the connection to a node has closed.
func (s *Session) Disconnected(now time.Duration, node ballot.Acceptor) {
	s.connected = s.connected.Without(node)
	s.hasten(now)
}

// hasten repeats every open request now, since its answer may have been lost.
func (s *Session) hasten(now time.Duration) {
	for _, t := range s.open {
		t.retryAt = now
	}
	s.Tick(now)
}

// Reachable returns the nodes that are connected and have spoken lately.
func (s *Session) Reachable(now time.Duration) ballot.Set {
	reachable := s.connected
	for a := range ballot.Acceptor(s.nodes) {
		if now-s.heardAt[a] >= silence {
			reachable = reachable.Without(a)
		}
	}
	return reachable
}

// CanCommit reports whether a majority is reachable.
func (s *Session) CanCommit(now time.Duration) bool { return s.Reachable(now).IsMajority(s.nodes) }

// Busy reports whether any transaction waits for the nodes, or did since the last Tick.
func (s *Session) Busy() bool { return len(s.open) > 0 }

// Tick sends heartbeats and repeats requests that are late.
func (s *Session) Tick(now time.Duration) {
	if now >= s.heartbeatAt {
		s.heartbeatAt = now + HeartbeatEvery - Tick
		s.sendTo(s.connected, wire.Heartbeat{Sent: now}, false)
	}
	s.open = slices.DeleteFunc(s.open, func(t *Txn) bool {
		// Past its deadline the nodes take a transaction over unasked.
		if t.ended && now >= t.deadline {
			delete(s.byID, t.id)
		}
		if t.listed = s.byID[t.id] != nil; t.listed && now >= t.retryAt {
			s.retry(now, t)
		}
		return !t.listed
	})
}

// Step takes a message from a node.
func (s *Session) Step(now time.Duration, from ballot.Acceptor, m wire.Message) {
	s.heardAt[from] = now
	switch m := m.(type) {
	case wire.Phase2b:
		if t := s.byID[m.Tx]; t != nil {
			s.onPhase2b(now, from, t, m)
		}
	case wire.Refused:
		if t := s.byID[m.Tx]; t != nil {
			s.onRefused(now, from, t, m)
		}
	case wire.Decided:
		if t := s.byID[m.Tx]; t != nil {
			t.nodesKnow = true
			s.decide(t, m.Decision)
		}
	case wire.Pulse:
		s.clock.Pulse(now, from, m)
	}
}

// Drain returns what the calls since the last Drain want done.
func (s *Session) Drain() Output {
	out := s.out
	s.out = Output{out.Sends[:0], out.Decided[:0]}
	return out
}

func (s *Session) sendTo(nodes ballot.Set, m wire.Message, lazy bool) {
	for a := range ballot.Acceptor(s.nodes) {
		if nodes.Has(a) {
			s.out.Sends = append(s.out.Sends, Send{a, m, lazy})
		}
	}
}

// quorum returns the F+1 preferred reachable nodes or, short of that, all that
// are connected.
func (s *Session) quorum(now time.Duration) ballot.Set {
	var quorum ballot.Set
	reachable := s.Reachable(now)
	for _, a := range s.preference {
		if reachable.Has(a) {
			if quorum = quorum.With(a); quorum.IsMajority(s.nodes) {
				return quorum
			}
		}
	}
	return s.connected
}

// demote moves the given nodes to the back of the preference.
func (s *Session) demote(late ballot.Set) {
	lateness := func(a ballot.Acceptor) int { return (late & ballot.Set(0).With(a)).Len() }
	slices.SortStableFunc(s.preference, func(a, b ballot.Acceptor) int { return lateness(a) - lateness(b) })
}
