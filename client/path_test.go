package client_test

import (
	"context"
	"errors"
	"os"
	"sync/atomic"
	"testing"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/lab/faultnet"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/wire"
)

// untimed returns a client from which the nodes get nothing that a timer would send:
// no query, no request to recover, and no vote a second time.
func (f *fixture) untimed(votes *atomic.Int64) *client.Client {
	file, err := config.Load(os.Getenv("PCNODE_CONFIG"))
	must(f.t, err)
	cfg := client.Config{Token: string(file.Token)}
	for _, n := range file.Nodes {
		cfg.Nodes = append(cfg.Nodes, pcnodetest.Proxy(f.t, n.Address, dropRetries(votes)).Addr())
	}
	c, err := client.Dial(f.ctx, cfg)
	must(f.t, err)
	f.t.Cleanup(func() { c.Close() })
	return c
}

// dropRetries drops what a timer would send, and counts the votes that it lets through.
func dropRetries(votes *atomic.Int64) faultnet.Hook {
	return func(context.Context) (toNode, toApp faultnet.Filter) {
		voted := map[wire.TxID]bool{}
		return pcnodetest.FilterMessages(func(m wire.Message) bool {
			switch m := m.(type) {
			case wire.Query, wire.Recover:
				return false
			case wire.Phase2a:
				if voted[m.Tx] {
					return false
				}
				voted[m.Tx] = true
				votes.Add(1)
			}
			return true
		}), nil
	}
}

func TestAJoinedCommitNeedsNoRecoveryAndNoTimer(t *testing.T) {
	const rounds = 10
	var votes atomic.Int64
	f := newFixture(t)
	f.Close()
	f.Client = f.untimed(&votes)
	service := f.untimed(&votes)
	for i := range int64(rounds) {
		tx, token := f.begin()
		receipt, err := service.Join(f.ctx, token, f.credit)
		must(t, errors.Join(err, f.debit(f.ctx, tx), tx.Include(receipt), tx.Commit(f.ctx)))
		if f.wantMoved(i + 1); logged(t, []string{"n1", "n2", "n3"}, tx.ID()) {
			t.Errorf("a node had to see to %s", tx.ID())
		}
	}
	if votes.Load() < rounds*2*2 {
		t.Errorf("only %d votes went through the filter", votes.Load())
	}
}
