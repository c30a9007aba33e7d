package main

import (
	"path/filepath"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/lab/localcluster"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
)

func TestWrongAddressesAreNamed(t *testing.T) {
	t.Parallel()
	c := pcnodetest.NewCluster(t, localcluster.Options{Nodes: 3})
	noError(t, localcluster.Edit(c.NodeConfig(0), func(f *config.File) {
		n2 := &f.Nodes[1]
		n2.Address, n2.HTTP = n2.HTTP, n2.Address
	}))
	noError(t, c.Start(pcnodetest.Context(t)))
	client := tool(c.ClientConfig())

	astray := client.variant(t, "astray", func(f *config.File) {
		n1, n2 := &f.Nodes[0], &f.Nodes[1]
		n1.Address, n1.HTTP = n1.HTTP, n1.Address
		n2.Address, n2.Gossip = n2.Gossip, n2.Address
	})
	waiting := spawn(t, "status", "--config", string(astray), "--wait", "1h")

	client.variant(t, "swapped", func(f *config.File) {
		n1, n2, n3 := &f.Nodes[0], &f.Nodes[1], &f.Nodes[2]
		n1.Gossip, n1.HTTP = n1.HTTP, n1.Gossip
		n2.Address, n3.Address = n3.Address, n2.Address
	}).until(t, "doctor", 0,
		"does not work from this machine: it is a node's gossip port, not an HTTP port",
		"address, n2: it answers at "+c.Entry(1).Address+", which is listed as the address of n3",
		"address, n2: it is up, but cannot be dialed by n1 (at "+c.Entry(1).HTTP+": it is an HTTP port")

	waiting.finish(t).expect(t, exitFailed, "down: it is an HTTP port", "down: it is a node's gossip port", "waiting will not help")
}

func TestDevGivesUpOnNodesWhoseNamesDiffer(t *testing.T) {
	t.Parallel()
	c := pcnodetest.NewCluster(t, localcluster.Options{Nodes: 3})
	noError(t, localcluster.Edit(c.NodeConfig(2), func(f *config.File) { f.Name, f.Nodes[2].Name = "third", "third" }))
	pcnode(t, "dev", "--dir", filepath.Dir(c.ClientConfig())).expect(t, exitFailed, "keeps it from n3 at "+c.Entry(2).Address+": the node there is named third", "Correct the files")
}
