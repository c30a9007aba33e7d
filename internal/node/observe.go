package node

import (
	"time"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/internal/ops/telemetry"
)

const sampleGaugesEvery = 250 * time.Millisecond

// A gaugeSample is what the loop last measured. A scrape of the metrics reads the sample and
// never asks the loop, so it cannot hold the loop up, and it still answers when the loop is stuck.
type gaugeSample struct {
	replica.Gauges
	at    time.Time
	alive ballot.Set
}

// sampleGauges runs on the loop after each round, and takes a new sample if one is due.
func (n *node) sampleGauges() {
	if last := n.gauges.Load(); last != nil && time.Since(last.at) < sampleGaugesEvery {
		return
	}
	sample := &gaugeSample{at: time.Now(), alive: n.alive()}
	if n.replica != nil {
		sinceListed := func(id int) time.Duration { return sample.at.Sub(n.endpoints[id].last.listedAt) }
		sample.Gauges = n.replica.Gauges(sinceListed)
	}
	n.gauges.Store(sample)
}

// observe returns the node's state for the metrics. It is safe on any goroutine, once the
// first round has taken a sample.
func (n *node) observe() telemetry.State {
	sample := n.gauges.Load()
	v := n.view.Load()
	peers := sample.alive
	if self, member := v.members.Acceptor(n.identity.Store); member {
		peers = peers.Without(self)
	}
	s := telemetry.State{
		Gauges: sample.Gauges,
		// A healthy loop's sample can be a little over one interval old, so only age beyond two counts.
		Stalled: max(time.Since(sample.at)-2*sampleGaugesEvery, 0),
		Disk:    n.disk.latest.Load(),
		Members: len(v.members.Nodes),
		PeersUp: peers.Len(),
		Ready:   n.ready() == nil,
	}
	if certs := n.cfg.Keys.Current().Certs; certs != nil {
		s.CertificateExpiry = certs.Expiry()
	}
	return s
}
