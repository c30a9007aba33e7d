package node

import (
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/base/transport"
	"github.com/paxoscommit/paxoscommit/internal/lab/ports"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A reply that left before its write would arrive here, since the node flushes
// its connections as it stops.
func TestAFailedWriteStopsTheNodeUnanswered(t *testing.T) {
	block, err := ports.Reserve()
	if err != nil {
		t.Fatal(err)
	}
	defer block.Release()
	address := func(i int) string { return fmt.Sprint("127.0.0.1:", block.Base+1+i) }
	dir := t.TempDir()
	if err := config.Init(dir, config.Spec{Nodes: 1, BasePort: block.Base}); err != nil {
		t.Fatal(err)
	}
	f, err := config.Load(config.NodeFile(dir, "n1"))
	if err != nil {
		t.Fatal(err)
	}
	ctx, cred := pcnodetest.Context(t), f.Keys.As(transport.RoleApplication)
	self := Peer{Name: "n1", Address: address(0), Gossip: address(1)}
	n, err := open(Config{
		Name: "n1", DataDir: t.TempDir(), Peers: []Peer{self}, Listen: self.Address, GossipListen: self.Gossip,
		HTTPListen: address(2), Keys: f.Keys, Log: slog.New(slog.DiscardHandler),
	})
	if err != nil {
		t.Fatal(err)
	}
	stopped := make(chan error, 1)
	go func() { stopped <- n.serve(ctx) }()

	var conn *transport.Conn[wire.Message]
	pcnodetest.Eventually(t, "the node answers", func() bool {
		conn, _, err = transport.Cluster.Dial(ctx, self.Address, cred, wire.Hello{Initiator: 1})
		return err == nil
	})
	defer conn.Close()
	w := n.welcome()
	tx := wire.TxID{Cluster: w.Membership.Cluster, Epoch: 1, StartMs: w.WallMs, TimeoutMs: 600_000, Caller: wire.CallerSDK, Initiator: 1}
	vote := func(branch wire.Instance) ([]wire.Message, error) {
		conn.Send(wire.Phase2a{Tx: tx, Epoch: 1, Votes: []wire.Vote{{Instance: branch, Value: wire.ValuePrepared}}})
		for {
			replies, err := conn.Receive(nil)
			replies = slices.DeleteFunc(replies, func(m wire.Message) bool { _, ok := m.(wire.Phase2b); return !ok })
			if err != nil || len(replies) > 0 {
				return replies, err
			}
		}
	}
	if replies, err := vote(1); err != nil || len(replies) != 1 {
		t.Fatalf("a healthy node answered %v, %v", replies, err)
	}
	n.sched.onLoop(func() { n.store.Close() })
	if replies, err := vote(2); err == nil || len(replies) > 0 {
		t.Errorf("a node that cannot write answered %#v", replies)
	}
	if err := <-stopped; err == nil || !strings.Contains(err.Error(), "writing the store") {
		t.Errorf("the node stopped with %v", err)
	}
}
