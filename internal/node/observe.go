package node

import (
	"github.com/paxoscommit/paxoscommit/internal/tally"
	"github.com/paxoscommit/paxoscommit/internal/telemetry"
)

// totals is safe on any goroutine.
func (n *node) totals() telemetry.Totals { return n.counters.Totals() }

func (n *node) onTally(l *link, body []byte) {
	if l.party.Initiator == 0 {
		return
	}
	if t, err := tally.Decode(body); err == nil {
		n.counters.Transactions.Add(t)
	} else if n.notices.due("tally") {
		n.log.Warn("ignored an application's counts", "from", l.conn.RemoteAddr().String(), "error", err)
	}
}
