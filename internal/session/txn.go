package session

import (
	"time"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/leader"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	// A vote is late after leastPatience and three times the usual first answer.
	leastPatience = 10 * time.Millisecond
	retryEvery    = 250 * time.Millisecond
)

// A Txn is a transaction of a Session. Its owner sets the roster and prepares the
// branches, calls Commit if all are prepared and Abandon if not, waits for a decision
// or calls Abandon, applies each branch's Outcome, and calls End.
type Txn struct {
	id       wire.TxID
	deadline time.Duration
	roster   []wire.Member
	branches []rm.Branch
	decision wire.Decision

	proposal       wire.Message // the one Phase2a of ballot 0
	tally          leader.Tally
	proposedAt     time.Duration
	sent, answered ballot.Set
	refused        ballot.Set

	recovering bool // it is asking the nodes to take over
	asked      int  // how often
	nodesKnow  bool // a node has the decision, and so will finish the branches
	retryAt    time.Duration
	listed     bool // in Session.open
	ended      bool
}

// Begin returns a new transaction. It sends nothing.
func (s *Session) Begin(now, timeout time.Duration) *Txn {
	s.counter++
	return &Txn{deadline: now + timeout, id: wire.TxID{
		Cluster:   s.members.Cluster,
		Epoch:     s.members.Epoch,
		StartMs:   s.clock.LatestMs(now),
		TimeoutMs: uint32((timeout + time.Millisecond - 1) / time.Millisecond),
		Caller:    wire.CallerSDK,
		Initiator: s.self,
		Counter:   s.counter,
	}}
}

// ID returns the transaction's id.
func (t *Txn) ID() wire.TxID { return t.id }

// SetRoster names the branches, once. The Txn keeps the slice.
func (t *Txn) SetRoster(roster []wire.Member) {
	t.roster, t.branches = roster, make([]rm.Branch, len(roster))
	for i, m := range roster {
		t.branches[i] = rm.NewBranch(m.Branch)
	}
}

// Decision returns the transaction's outcome, which is Undecided until it is known.
func (t *Txn) Decision() wire.Outcome { return t.decision.Outcome }

// Outcome returns what to do with the i-th branch. Undecided means to
// leave it to the nodes.
func (t *Txn) Outcome(i int) wire.Outcome { return t.branches[i].Outcome() }

// Commit votes prepared for every branch, and proposes the roster with them.
func (s *Session) Commit(now time.Duration, t *Txn) {
	if t.proposal != nil {
		return
	}
	votes := make([]wire.Vote, 1, 1+len(t.branches))
	votes[0] = wire.Vote{Instance: wire.RosterInstance, Value: wire.ValuePrepared, Roster: t.roster}
	for i := range t.branches {
		if v, ok := t.branches[i].RMPrepare(); ok {
			votes = append(votes, v)
		}
	}
	s.propose(now, t, votes)
	t.tally, t.proposedAt = leader.NewTally(s.nodes), now
	t.retryAt = now + min(leastPatience+3*s.firstAnswer, retryEvery)
	s.track(t)
}

// Abandon gives up on committing. Before Commit that aborts the transaction, since
// nobody else can propose a roster. After it, only the acceptors can tell, so it
// asks for a recovery.
func (s *Session) Abandon(now time.Duration, t *Txn) {
	votes := []wire.Vote{{Instance: wire.RosterInstance, Value: wire.ValueAborted}}
	for i := range t.branches {
		if v, ok := t.branches[i].RMChooseToAbort(); ok {
			votes = append(votes, v)
		}
	}
	if t.proposal == nil {
		s.propose(now, t, votes)
		t.decision = wire.Decision{Outcome: wire.Aborted}
	} else if t.Decision() == wire.Undecided {
		s.askRecovery(now, t)
	}
}

// End takes, for each branch, whether its resource acknowledged its Outcome.
// It reports the commits, and hands the other branches over to the nodes.
func (s *Session) End(now time.Duration, t *Txn, acknowledged func(i int) bool) {
	t.ended = true
	finished := make([]wire.Instance, 0, len(t.roster))
	for i, m := range t.roster {
		if !acknowledged(i) {
			s.askRecovery(now, t)
		} else if t.Outcome(i) == wire.Committed {
			finished = append(finished, m.Branch)
		}
	}
	if len(finished) > 0 {
		s.sendTo(t.sent&s.connected, wire.Finished{Tx: t.id, Branches: finished}, true)
	}
}

func (s *Session) propose(now time.Duration, t *Txn, votes []wire.Vote) {
	t.proposal, t.sent = wire.Phase2a{Tx: t.id, Votes: votes}, s.quorum(now)
	s.sendTo(t.sent, t.proposal, false)
}

func (s *Session) track(t *Txn) {
	s.byID[t.id] = t
	if !t.listed {
		t.listed, s.open = true, append(s.open, t)
	}
}

func (s *Session) askRecovery(now time.Duration, t *Txn) {
	if !t.recovering && !t.nodesKnow {
		t.recovering = true
		s.track(t)
		s.retry(now, t)
	}
}

// retry sends the votes to every acceptor that has not answered, or asks the
// next node in line to take over.
func (s *Session) retry(now time.Duration, t *Txn) {
	t.retryAt = now + retryEvery
	if !t.recovering {
		t.sent |= s.connected
		s.sendTo(s.connected&^t.answered, t.proposal, false)
		return
	}
	reachable := s.Reachable(now)
	for range s.nodes {
		a := s.preference[t.asked%s.nodes]
		if t.asked++; reachable.Has(a) {
			s.sendTo(ballot.Set(0).With(a), wire.Recover{Tx: t.id}, false)
			return
		}
	}
}

// onRefused asks for a recovery if one is under way anyhow, or if ballot 0 can no
// longer reach a majority. Either way, waiting would only hold locks.
func (s *Session) onRefused(now time.Duration, from ballot.Acceptor, t *Txn, m wire.Refused) {
	t.refused = t.refused.With(from)
	if m.Reason == wire.RefusedPromised || !(s.connected &^ t.refused).IsMajority(s.nodes) {
		s.askRecovery(now, t)
	}
}

func (s *Session) onPhase2b(now time.Duration, from ballot.Acceptor, t *Txn, m wire.Phase2b) {
	if t.Decision() != wire.Undecided {
		return
	}
	if t.answered == 0 {
		s.firstAnswer += (min(now-t.proposedAt, retryEvery) - s.firstAnswer) / 8
	}
	t.answered = t.answered.With(from)
	t.tally.Count(from, m)
	if d := t.tally.Decide(); d.Outcome != wire.Undecided {
		if late := t.sent &^ t.answered; late != 0 {
			s.demote(late)
		}
		s.decide(t, d)
	}
}

func (s *Session) decide(t *Txn, d wire.Decision) {
	if t.Decision() == wire.Undecided {
		t.decision = d
		for i := range t.branches {
			t.branches[i].Receive(d)
		}
		s.out.Decided = append(s.out.Decided, t)
	}
	// Once its owner has gone, knowing the decision here finishes nothing.
	if t.nodesKnow || !t.ended {
		t.recovering = false
		delete(s.byID, t.id)
	}
}
