package node

import (
	"sync/atomic"
	"time"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/base/txstats"
	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/internal/ops/telemetry"
)

const gaugeEvery = 250 * time.Millisecond

// gauges hold what the loop and the disk's watcher last found. A scrape reads only
// these, so it cannot hold the loop up, and it still answers when the loop is stuck.
type gauges struct {
	loop atomic.Pointer[reading]
	disk atomic.Pointer[telemetry.Disk]
}

type reading struct {
	replica.Gauges
	at    time.Time
	alive ballot.Set
}

// gauge runs on the loop, between rounds.
func (n *node) gauge() {
	if last := n.gauges.loop.Load(); last != nil && time.Since(last.at) < gaugeEvery {
		return
	}
	r := &reading{at: time.Now(), alive: n.alive()}
	if n.replica != nil {
		r.Gauges = n.replica.Gauges(func(i int) time.Duration { return r.at.Sub(n.resources[i].track.listedAt) })
	}
	n.gauges.loop.Store(r)
}

// observe is safe on any goroutine, once gauge has run.
func (n *node) observe() telemetry.State {
	r, v := n.gauges.loop.Load(), n.view.Load()
	peers := r.alive
	if self, member := v.members.Acceptor(n.identity.Store); member {
		peers = peers.Without(self)
	}
	s := telemetry.State{
		Gauges: r.Gauges, Stalled: max(time.Since(r.at)-2*gaugeEvery, 0), Disk: n.gauges.disk.Load(),
		Members: len(v.members.Nodes), PeersUp: peers.Len(), Ready: n.ready() == nil,
	}
	if certs := n.cfg.Keys.Current().Certs; certs != nil {
		s.CertificateExpiry = certs.Expiry()
	}
	return s
}

// totals is safe on any goroutine.
func (n *node) totals() telemetry.Totals { return n.counters.Totals() }

func (n *node) onTally(l *link, body []byte) {
	if l.party.Initiator == 0 {
		return
	}
	if t, err := txstats.Decode(body); err == nil {
		n.counters.Transactions.Add(t)
	} else if n.notices.due("tally") {
		n.log.Warn("ignored an application's counts", "from", l.conn.RemoteAddr().String(), "error", err)
	}
}

func (n *node) onTrace(l *link, body []byte) { n.traces.Note(n.traces.Now(), l.party, body) }
