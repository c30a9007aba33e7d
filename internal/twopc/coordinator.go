package twopc

import "github.com/paxoscommit/paxoscommit/wire"

// A Coordinator decides one transaction. It forces one write, for a commit.
//
// An abort leaves no record, so the host must never make a second
// NewCoordinator for one transaction: late votes would commit what was already
// answered with ABORT. A transaction that the host may have forgotten, or that
// was begun before the host last started, gets RecoverCoordinator.
type Coordinator struct {
	participants Set
	awaited      Set // for their votes, and after a commit for their acknowledgements
	outcome      wire.Outcome
	vetoed       bool
}

// NewCoordinator returns the coordinator of a new transaction.
func NewCoordinator(participants Set) Coordinator {
	return Coordinator{participants: participants, awaited: participants}
}

// RecoverCoordinator returns the coordinator of a transaction whose last record
// in the log is last. With no record, it answers ABORT and never commits. Call
// Timeout on it, to repeat a COMMIT that may not have arrived.
func RecoverCoordinator(participants Set, last Record) Coordinator {
	switch last {
	case CommitRecord:
		return Coordinator{participants: participants, awaited: participants, outcome: wire.Committed}
	case EndRecord:
		return Coordinator{participants: participants, outcome: wire.Committed}
	default:
		return Coordinator{participants: participants, outcome: wire.Aborted}
	}
}

// Outcome returns the decision, if there is one.
func (c *Coordinator) Outcome() wire.Outcome { return c.outcome }

// Awaited returns the participants whose vote, or after a commit whose
// acknowledgement, is still to come.
func (c *Coordinator) Awaited() Set { return c.awaited }

// Done reports whether the host may forget the transaction.
func (c *Coordinator) Done() bool { return c.outcome != wire.Undecided && c.awaited == 0 }

// RequestVotes asks those who have not voted. A host whose participants vote
// unasked need not call it.
func (c *Coordinator) RequestVotes() Effect {
	if c.outcome != wire.Undecided {
		return Effect{}
	}
	return Effect{Send: VoteReq, To: c.awaited}
}

// Receive takes the same message from one or more participants, so an
// application that speaks for them all needs one call for all their votes.
func (c *Coordinator) Receive(m Message, from Set) Effect {
	switch {
	case m == Ack:
		return c.acknowledged(from)
	case m != Yes && m != No && m != DecisionReq:
		return Effect{}
	case c.outcome != wire.Undecided:
		return announce(c.outcome, from)
	case m == DecisionReq:
		// The asker has waited long enough for the others' votes.
		return c.abort()
	default:
		return c.voted(m, from)
	}
}

// Timeout aborts a transaction that still lacks votes, and repeats a COMMIT to
// those who have not acknowledged it.
func (c *Coordinator) Timeout() Effect {
	switch {
	case c.outcome == wire.Undecided:
		return c.abort()
	case c.Done():
		return Effect{}
	default:
		return announce(c.outcome, c.awaited)
	}
}

func (c *Coordinator) voted(vote Message, from Set) Effect {
	if vote == No && from&c.participants != 0 {
		c.vetoed = true
	}
	c.awaited &^= from
	if c.awaited != 0 {
		return Effect{}
	}
	if c.vetoed {
		return c.abort()
	}
	*c = RecoverCoordinator(c.participants, CommitRecord)
	return Effect{Log: CommitRecord, Force: true, Send: Commit, To: c.participants}
}

// abort waits for no acknowledgement: whoever misses the message will ask.
func (c *Coordinator) abort() Effect {
	*c = RecoverCoordinator(c.participants, NoRecord)
	return announce(c.outcome, c.participants)
}

func (c *Coordinator) acknowledged(from Set) Effect {
	if c.outcome != wire.Committed || c.Done() {
		return Effect{}
	}
	c.awaited &^= from
	if c.awaited != 0 {
		return Effect{}
	}
	return Effect{Log: EndRecord}
}
