package replica

import (
	"github.com/paxoscommit/paxoscommit/acceptor"
	"github.com/paxoscommit/paxoscommit/internal/core/sweep"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A Send is a message and its receiver, which may be the node itself.
type Send struct {
	To      Party
	Message wire.Message
}

// An Order is a sweep's order for the endpoint whose number is Resource.
type Order struct {
	Resource int
	rm.Order
}

// A List is a sweep's request for the endpoint whose number is Resource.
type List struct {
	Resource int
	sweep.Request
}

// A Case is a transaction whose branch in the named resource needs an operator.
type Case struct {
	Resource string
	wire.Case
}

// A Vanished is a branch in doubt that a listing has shown to be gone, with no word from
// anybody that they finished it. The owner asks the database what became of it, and calls
// Damaged if that is not Due. One branch may be reported more than once.
type Vanished struct {
	Resource int // the endpoint's number
	Tx       wire.TxID
	Branch   wire.Member
	Due      wire.Outcome
	Term     uint64 // the term in which the serial is known to be this branch's
}

// Output is the result of a round, valid until the next begins. Nothing else in
// it may be acted on until Records, and then State, are synced to disk.
type Output struct {
	Records       []*acceptor.Record
	State         *State // nil if it need not be written
	RaisesCounter bool   // the write raises the store's write counter; if not, it has no Records
	Forced        int    // how many of the round's replies needed a write

	Sends  []Send
	Lists  []List  // answer with Listed or ListFailed
	Orders []Order // answer with Done

	Looks     []Look   // answer with Looked
	Looking   []string // if not empty, the peers are to be told that this node looks at these resources
	Evictions []Eviction
	Deadlocks []Deadlock
	Abandoned []wire.TxID // those whose unprepared work the node has just begun to end

	Takeovers []Takeover
	Recovered []wire.Decided // the decisions that this node has just established
	Vanished  []Vanished
	Cases     []Case // the cases that have just opened
	Losses    []Case // finished commits whose branches a failover has just been found to have lost

	// EndpointsChanged says that an endpoint has come, gone or changed its phase. Calls in this
	// output may be for one that is Dropped.
	EndpointsChanged bool
	Dropped          []Dropped
}

// Writes reports whether the round needs a sync.
func (o Output) Writes() bool { return len(o.Records) > 0 || o.State != nil }
