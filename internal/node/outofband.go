package node

import (
	"github.com/paxoscommit/paxoscommit/internal/base/audit"
	"github.com/paxoscommit/paxoscommit/internal/base/tracing"
	"github.com/paxoscommit/paxoscommit/internal/base/txstats"
	"github.com/paxoscommit/paxoscommit/internal/core/httpcaller"
	"github.com/paxoscommit/paxoscommit/internal/ops/nodeinfo"
	"github.com/paxoscommit/paxoscommit/internal/sdk/locknote"
	"github.com/paxoscommit/paxoscommit/wire"
)

// maxReply bounds the body of an out-of-band reply, well below what a wire.Aside can hold.
const maxReply = 700 << 10

// onOutOfBand dispatches a message that is no part of the protocol. It runs on the loop, so
// no handler may block. It ignores an unknown topic, which lets a later version add one.
func (n *node) onOutOfBand(l *link, m wire.Aside) {
	switch m.Topic {
	case nodeinfo.TopicHealthCheck:
		n.health.request(l)
	case nodeinfo.TopicInspect:
		if n.inspector != nil {
			n.inspector.answer(l, m.Body)
		}
	case nodeinfo.TopicApps:
		n.onApps(l, m)
	case audit.TopicReason, audit.TopicCause, audit.TopicRotation:
		n.auditor.onNote(l, m)
	case nodeinfo.TopicSalvage:
		n.onRecordsRequest(l, m.Body)
	case locknote.TopicReport, locknote.TopicDeadlock, locknote.TopicLooking:
		if n.locks != nil {
			n.locks.onNote(l, m)
		}
	case httpcaller.Topic:
		if sighting, ok := httpcaller.ReadSighting(m.Body); ok && n.replica != nil {
			n.replica.CallerSighted(l.party, sighting)
		}
	case txstats.Topic:
		n.onTxStats(l, m.Body)
	case tracing.Topic:
		n.traces.Note(n.traces.Now(), l.party, m.Body)
	}
}

// onTxStats adds an application's transaction statistics to the node's metrics. A node
// cannot count them itself, because it does not learn how an ordinary transaction ends.
func (n *node) onTxStats(l *link, body []byte) {
	if l.party.Initiator == 0 {
		return
	}
	if stats, err := txstats.Decode(body); err == nil {
		n.counters.Transactions.Add(stats)
	} else if n.throttle.allow("txstats") {
		n.log.Warn("ignored an application's counts", "from", l.conn.RemoteAddr().String(), "error", err)
	}
}
