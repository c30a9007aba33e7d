// Package twopc is plain two-phase commit with presumed abort and cooperative
// termination: the protocol that Paxos Commit is compared with. Each state
// machine serves one transaction, does no I/O and allocates nothing.
package twopc

import "github.com/paxoscommit/paxoscommit/wire"

// A Set is a set of one transaction's participants, numbered from 0 to
// wire.MaxBranches-1.
type Set uint64

// All returns the set of n participants.
func All(n int) Set { return 1<<n - 1 }

// Only returns the set that holds just participant i.
func Only(i int) Set { return 1 << i }

// Has reports whether participant i is in s.
func (s Set) Has(i int) bool { return s&Only(i) != 0 }

// A Message is a kind of message. The machine that takes one is also told whom
// it is from.
type Message uint8

// The messages. The zero Message is none.
const (
	VoteReq Message = iota + 1
	Yes
	No
	Commit
	Abort
	Ack
	DecisionReq
)

// String returns the message's name in the textbook.
func (m Message) String() string {
	return [...]string{"nothing", "VOTE-REQ", "YES", "NO", "COMMIT", "ABORT", "ACK", "DECISION-REQ"}[m]
}

// A Record is a kind of log record. Recovery needs only a transaction's last
// one, and the participants, which the host stores with it.
type Record uint8

// The records.
const (
	NoRecord Record = iota
	YesRecord
	CommitRecord
	AbortRecord
	EndRecord
)

// String returns the record's name.
func (r Record) String() string { return [...]string{"no record", "yes", "commit", "abort", "end"}[r] }

// An Effect is what a machine asks of its host: first to log, then to send. The
// zero Effect asks for nothing.
type Effect struct {
	Log Record
	// Force says that Log must be on disk before this message, or any later one
	// of the same machine, is sent, and before its outcome is told to anybody.
	Force bool

	Send          Message
	ToCoordinator bool
	To            Set
}

// announce returns the message that tells a decided outcome to some participants.
func announce(o wire.Outcome, to Set) Effect {
	if o == wire.Committed {
		return Effect{Send: Commit, To: to}
	}
	return Effect{Send: Abort, To: to}
}
