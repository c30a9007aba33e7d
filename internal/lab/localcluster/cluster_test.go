package localcluster_test

import (
	"net"
	"os"
	"strings"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/lab/localcluster"
	"github.com/paxoscommit/paxoscommit/internal/ops/status"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestProcessesDieAndReturn(t *testing.T) {
	t.Parallel()
	c, ctx := pcnodetest.StartCluster(t, localcluster.Options{Nodes: 3, KV: []string{"a"}}), pcnodetest.Context(t)
	awaitReachedBy := func(nodes int) {
		t.Helper()
		pcnodetest.Eventually(t, "the nodes agree on the resource", func() bool {
			r := c.Status(ctx)
			return r.Up() == 3 && len(r.Resources) == 1 && len(r.Resources[0].ReachableFrom) == nodes
		})
	}
	awaitReachedBy(3)
	c.KV("a").Process().Kill()
	awaitReachedBy(0)
	check(t, c.KV("a").Restart(ctx))
	awaitReachedBy(3)

	c.Node(0).Kill()
	c.Node(1).Freeze()
	check(t, c.WaitReady(ctx))
	if r := c.Status(ctx); r.CanCommit || r.Nodes[0].Reason != status.NotListening || !strings.Contains(r.Nodes[1].Reason, "no answer") {
		t.Errorf("got %+v", r)
	}

	check(t, c.Restart(0, "--crash-at", "nowhere"))
	if c.Node(0).Wait() == nil {
		t.Error("the node did not get its further arguments")
	}
	check(t, c.Start(ctx))
	pcnodetest.Eventually(t, "n1 has heard from n3", func() bool { return c.Status(ctx).CanCommit })
	check(t, c.Close()) // n2 is still frozen
	for i := range c.Len() {
		if log, _ := os.ReadFile(c.LogPath(i)); c.Node(i).Wait() != nil || !strings.HasPrefix(string(log), `{"time"`) {
			t.Errorf("node %d: %v after logging %s", i, c.Node(i).Wait(), log)
		}
	}
	if c.Restart(0) == nil {
		t.Error("a node started after Close")
	}
}

func TestStartSaysWhyANodeFailed(t *testing.T) {
	t.Parallel()
	c := pcnodetest.NewCluster(t, localcluster.Options{Nodes: 1})
	l, err := net.Listen("tcp", c.Entry(0).HTTP)
	check(t, err)
	defer l.Close()
	if err := c.Start(pcnodetest.Context(t)); err == nil || !strings.Contains(err.Error(), "address already in use") {
		t.Errorf("got %v", err)
	}
}

func TestRoutesChangeOneFileOnly(t *testing.T) {
	t.Parallel()
	const proxy = "127.0.0.1:9"
	c := pcnodetest.NewCluster(t, localcluster.Options{Nodes: 3})
	check(t, localcluster.Route(c.NodeConfig(0), 2, proxy))
	routed, err := c.NewClientConfig("routed", map[int]string{2: proxy})
	check(t, err)
	direct := c.Entry(2).Address
	for path, want := range map[string]string{c.NodeConfig(0): proxy, routed: proxy, c.NodeConfig(1): direct, c.ClientConfig(): direct} {
		f, err := config.Load(path)
		check(t, err)
		if f.Nodes[2].Address != want || f.Nodes[1] != c.Entry(1) || direct == proxy {
			t.Errorf("%s has %v", path, f.Nodes)
		}
	}
}
