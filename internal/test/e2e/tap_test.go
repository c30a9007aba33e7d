package e2e

import (
	"context"
	"sync"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/lab/bank"
	"github.com/paxoscommit/paxoscommit/internal/lab/faultnet"
	"github.com/paxoscommit/paxoscommit/internal/ops/status"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/wire"
)

// ready reports whether a node says that it is in touch with a majority.
func (r *rig) ready(node int) bool {
	f, err := config.Load(r.ClientConfig())
	must(r.t, err)
	return status.Ready(r.ctx(), f, r.Entry(node)) == nil
}

// tap returns an address that leads to a node, and a channel that is closed when the
// node says there that it has accepted a vote.
func (r *rig) tap(node int) (address string, accepted <-chan struct{}) {
	seen := make(chan struct{})
	see := sync.OnceFunc(func() { close(seen) })
	proxy := pcnodetest.Proxy(r.t, r.Entry(node).Address, func(context.Context) (toNode, toApp faultnet.Filter) {
		return nil, pcnodetest.FilterMessages(func(m wire.Message) bool {
			if _, ok := m.(wire.Phase2b); ok {
				see()
			}
			return true
		})
	})
	return proxy.Addr(), seen
}

// voteAtFirstNodeOnly starts a transfer, and returns once the first node has accepted its
// votes. The application is cut off from the other nodes until heal is called.
func (r *rig) voteAtFirstNodeOnly(timeout time.Duration) (teller *bank.Teller, id string, heal func()) {
	r.t.Helper()
	tap, accepted := r.tap(0)
	routes := map[int]string{0: tap}
	var proxies []*faultnet.Proxy
	for i := 1; i < r.Len(); i++ {
		p := pcnodetest.Proxy(r.t, r.Entry(i).Address, nil)
		proxies = append(proxies, p)
		routes[i] = p.Addr()
	}
	teller, id = r.teller(r.routed(routes), timeout, bank.BeforeVotes)
	for _, p := range proxies {
		p.Cut()
	}
	teller.Resume()
	select {
	case <-accepted:
	case <-r.ctx().Done():
		r.t.Fatal("the first node never accepted the votes")
	}
	return teller, id, func() {
		for _, p := range proxies {
			p.Heal()
		}
	}
}
