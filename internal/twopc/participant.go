package twopc

import "github.com/paxoscommit/paxoscommit/wire"

// A Participant is one resource's side of one transaction. Where the resource is
// a database, its records are the database's own: YesRecord is PREPARE, and
// CommitRecord and AbortRecord finish the prepared branch.
type Participant struct {
	peers Set
	last  Record // NoRecord until it votes or gives up
}

// NewParticipant returns a participant that has not voted. Its peers are the
// other participants that it can ask for the outcome.
func NewParticipant(peers Set) Participant { return Participant{peers: peers} }

// RecoverParticipant returns the participant of a transaction whose last record
// in the log is last. With no record it has aborted, as it may have told a peer.
// So a host that drops a CommitRecord must leave that transaction's DECISION-REQ
// unanswered. Call Timeout on it, to ask for an outcome that it lacks.
func RecoverParticipant(peers Set, last Record) Participant {
	if last == NoRecord {
		last = AbortRecord
	}
	return Participant{peers: peers, last: last}
}

// Uncertain reports whether p has voted yes and does not know the outcome.
func (p *Participant) Uncertain() bool { return p.last == YesRecord }

// Outcome returns the decision, if p has one.
func (p *Participant) Outcome() wire.Outcome {
	switch p.last {
	case CommitRecord:
		return wire.Committed
	case AbortRecord:
		return wire.Aborted
	default:
		return wire.Undecided
	}
}

// Vote answers VOTE-REQ, or votes unasked. Only the first vote counts, and later
// calls repeat it; a participant that has aborted votes no.
func (p *Participant) Vote(yes bool) Effect {
	var e Effect
	switch {
	case p.last != NoRecord:
	case yes:
		e = p.log(YesRecord)
	default:
		e = p.log(AbortRecord)
	}
	e.Send = Yes
	e.ToCoordinator = true
	if p.last == AbortRecord {
		e.Send = No
	}
	return e
}

// Receive takes COMMIT, ABORT or DECISION-REQ from a peer, or from the
// coordinator if from is empty. VOTE-REQ is for the host, which calls Vote.
func (p *Participant) Receive(m Message, from Set) Effect {
	switch {
	case m == Commit:
		return p.commit()
	case m == Abort && p.Outcome() == wire.Undecided:
		// A coordinator that has forgotten a commit says ABORT too, but only
		// once every participant has the commit on disk.
		return p.log(AbortRecord)
	case m == DecisionReq:
		return p.answer(from)
	default:
		return Effect{}
	}
}

// Timeout aborts a participant that has not voted. An uncertain one starts the
// cooperative termination protocol, and is blocked until somebody answers.
func (p *Participant) Timeout() Effect {
	switch p.last {
	case NoRecord:
		return p.log(AbortRecord)
	case YesRecord:
		return Effect{Send: DecisionReq, ToCoordinator: true, To: p.peers}
	default:
		return Effect{}
	}
}

func (p *Participant) commit() Effect {
	var e Effect
	if p.Uncertain() {
		e = p.log(CommitRecord)
	}
	if p.last == CommitRecord {
		e.Send = Ack
		e.ToCoordinator = true
	}
	return e
}

func (p *Participant) answer(asker Set) Effect {
	if p.Uncertain() {
		return Effect{}
	}
	// One that has not voted can still abort, and so free the asker.
	log := p.Timeout().Log
	e := announce(p.Outcome(), asker)
	e.Log = log
	return e
}

// log returns the effect that writes r. An abort is not forced to disk, because a participant
// that finds no record after a crash has aborted anyway.
func (p *Participant) log(r Record) Effect {
	p.last = r
	return Effect{Log: r, Force: r != AbortRecord}
}
