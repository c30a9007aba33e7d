package lifetime

import (
	"math"

	"github.com/paxoscommit/paxoscommit/acceptor"
	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/chaos/internal/intern"
	"github.com/paxoscommit/paxoscommit/leader"
	"github.com/paxoscommit/paxoscommit/wire"
)

// These number an acceptor.Record, a wire.Phase1b and a wire.Phase2a. Zero is none.
type (
	record  uint8
	reply   uint8
	request uint8
)

var roster = []wire.Member{{Branch: 1}, {Branch: 2}}

// code calls the production code, once for each state and input.
type code struct {
	records  *intern.Table[acceptor.Record]
	replies  *intern.Table[wire.Phase1b]
	requests *intern.Table[wire.Phase2a]

	votes    request // the initiator's
	apply    func(input) output
	proposal func(quorum) request
	decide   func(count) wire.Outcome
	isVote   func(record) bool
}

func newCode() *code {
	c := &code{records: intern.NewTable[acceptor.Record](), replies: intern.NewTable[wire.Phase1b](), requests: intern.NewTable[wire.Phase2a]()}
	c.apply, c.proposal, c.decide = intern.Memo(c.runAcceptor), intern.Memo(c.runLeader), intern.Memo(c.runTally)
	c.isVote = intern.Memo(c.runReport)
	votes := []wire.Vote{{Instance: wire.RosterInstance, Value: wire.ValuePrepared, Roster: roster}}
	for _, b := range roster {
		votes = append(votes, wire.Vote{Instance: b.Branch, Value: wire.ValuePrepared})
	}
	c.votes = request(number(c.requests, wire.Phase2a{Votes: votes}))
	return c
}

func number[T any](t *intern.Table[T], v T) uint8 {
	i := t.Intern(v)
	if i > math.MaxUint8 {
		panic("a state has no room for so many records or messages")
	}
	return uint8(i)
}

func (c *code) record(r record) *acceptor.Record { return c.records.Get(intern.ID(r)) }

func (c *code) committed(r record) bool { return c.record(r).Decision.Outcome == wire.Committed }

// numbered returns a ballot. Its round alone orders it, whichever epoch it is in.
func numbered(bal int) ballot.Ballot { return ballot.Ballot{Round: uint64(bal)} }

func decision(o wire.Outcome) wire.Decision {
	if o == wire.Committed {
		return wire.Decision{Outcome: o, Roster: roster}
	}
	return wire.Decision{Outcome: o}
}

// An input is a call of a record's method. arg is a ballot, a request, an outcome
// or another record, as the verb needs.
type input struct {
	to   record
	verb verb
	arg  uint16
}

type output struct {
	next    record
	changed bool
	promise reply
}

func (c *code) runAcceptor(in input) (out output) {
	r := c.records.Copy(intern.ID(in.to))
	switch in.verb {
	case promise:
		var answer wire.Message
		answer, out.changed = r.Phase1b(wire.Phase1a{Bal: numbered(int(in.arg))})
		if p, ok := answer.(wire.Phase1b); ok {
			out.promise = reply(number(c.replies, p))
		}
	case accept:
		_, out.changed = r.Phase2b(*c.requests.Get(intern.ID(in.arg)))
	case learn:
		r.Learn(decision(wire.Outcome(in.arg)))
	case finish:
		r.Finish(roster[0].Branch, roster[1].Branch)
	case merge:
		r.Merge(c.record(record(in.arg)).Report(0))
	case flush:
		voted := len(r.Accepted) > 0 && r.Decision.Outcome == wire.Committed
		r = (acceptor.Record{Decision: r.Decision, Finished: r.Finished})
		if voted {
			r.Accepted = []wire.Accepted{{Vote: c.requests.Get(intern.ID(c.votes)).Votes[0]}}
		}
	default: // below the watermark
		if !r.Unfinished() {
			return output{}
		}
		r.Accepted = nil
	}
	out.next = record(number(c.records, r))
	return out
}

// A quorum is the promises that a leader has taken, by position in its epoch.
type quorum struct {
	bal, members uint8
	promises     [maxNodes]reply
}

func (c *code) runLeader(q quorum) request {
	r := leader.NewRecovery(wire.TxID{}, numbered(int(q.bal)), int(q.members))
	for from, p := range q.promises {
		if p != 0 {
			r.Promised(ballot.Acceptor(from), *c.replies.Get(intern.ID(p)))
		}
	}
	p, _ := r.Phase2a()
	return request(number(c.requests, p))
}

// A count is how many of an epoch's members have voted for a proposal.
type count struct {
	proposal        request
	voters, members uint8
}

func (c *code) runTally(n count) wire.Outcome {
	t := leader.NewTally(int(n.members))
	for from := range ballot.Acceptor(n.voters) {
		t.Count(from, wire.Phase2b(*c.requests.Get(intern.ID(n.proposal))))
	}
	return t.Decide().Outcome
}

// runReport reports whether a tally takes a record's acceptances for its holder's
// votes, when the transaction is older than the epoch.
func (c *code) runReport(r record) bool {
	t := leader.NewTally(1)
	t.Reported(0, c.record(r).Report(1))
	return t.Decide().Outcome != wire.Undecided
}
