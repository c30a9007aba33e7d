package coordinator

import (
	"maps"

	"github.com/paxoscommit/paxoscommit/internal/twopc"
	"github.com/paxoscommit/paxoscommit/internal/twopc/plain"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// maxOpen bounds the commits that await their acknowledgements in memory.
const maxOpen = 100_000

// A table runs the transactions' machines. What it returns may leave the process
// only after the log's next sync.
//
// An abort leaves no record, so late votes are kept out by two things that never
// go back: a session that has ended, as all do at a restart, and the horizon. An
// abort is only ever presumed of a transaction that one of those has closed.
type table struct {
	log       *commitLog
	sessions  map[wire.Incarnation]func() // each live one, and how to close its connection
	horizonMs int64                       // no transaction with an earlier deadline can commit
	open      map[wire.TxID]commit
}

type commit struct {
	twopc.Coordinator
	handedOver bool // its application has finished all the branches that it could
}

func newTable(log *commitLog) *table {
	return &table{log: log, sessions: map[wire.Incarnation]func(){}, open: map[wire.TxID]commit{}}
}

// live reports whether a transaction is still its application's to finish.
func (t *table) live(id wire.TxID) bool {
	return t.sessions[id.Initiator] != nil && id.DeadlineMs() >= t.horizonMs
}

func (t *table) endSession(session wire.Incarnation) {
	if hangUp := t.sessions[session]; hangUp != nil {
		delete(t.sessions, session)
		hangUp()
	}
}

// timeOut moves the horizon, and leaves the commits that are not live to the log.
// No forced record may be waiting for a sync.
func (t *table) timeOut(nowMs int64) {
	t.horizonMs = max(t.horizonMs, nowMs)
	maps.DeleteFunc(t.open, func(id wire.TxID, _ commit) bool { return !t.live(id) })
}

// receive returns the answer to a message, which has no Kind if there is none.
func (t *table) receive(m plain.Message) plain.Message {
	if m.Tx.Cluster != t.log.tag {
		return plain.Message{}
	}
	c, known := t.open[m.Tx]
	switch {
	case known:
	case m.Kind == twopc.Yes && t.live(m.Tx) && len(t.open) < maxOpen:
		c.Coordinator = twopc.NewCoordinator(m.Participants)
		known = true
	default:
		c.Coordinator = t.recover(m.Tx, m.Participants)
	}
	e := c.Receive(m.Kind, m.Participants)
	t.log.append(m.Tx, e)
	if m.Kind == twopc.Ack {
		c.handedOver = true
	}
	if c.Done() {
		delete(t.open, m.Tx)
	} else if known {
		t.open[m.Tx] = c
	}
	return plain.Message{Kind: e.Send, Tx: m.Tx, Participants: e.To}
}

// recover returns the machine of a transaction that is not in memory.
func (t *table) recover(id wire.TxID, askers twopc.Set) twopc.Coordinator {
	if participants, found := t.log.committed(id); found {
		return twopc.RecoverCoordinator(participants, twopc.CommitRecord)
	}
	if t.live(id) {
		// Its votes may still be on their way, over a connection that was given up. Ending
		// the session keeps them from committing what is presumed aborted below.
		t.endSession(id.Initiator)
	}
	return twopc.RecoverCoordinator(askers, twopc.NoRecord)
}

// orders says how to finish those of a resource's prepared branches that their
// applications will not.
func (t *table) orders(prepared []wire.XID) (orders []rm.Order) {
	for _, xid := range prepared {
		if t.live(xid.Tx) && !t.open[xid.Tx].handedOver {
			continue
		}
		// The sweep acts as the branch's participant, which has voted yes and asks for the outcome.
		asker := twopc.Only(int((xid.Branch - 1) % wire.MaxBranches))
		answer := t.receive(plain.Message{Kind: twopc.DecisionReq, Tx: xid.Tx, Participants: asker})
		p := twopc.RecoverParticipant(0, twopc.YesRecord)
		p.Receive(answer.Kind, 0)
		if !p.Uncertain() {
			orders = append(orders, rm.Order{XID: xid, Outcome: p.Outcome()})
		}
	}
	return orders
}
