package main

import (
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/lab/localcluster"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
)

func TestReadyAsksOneNode(t *testing.T) {
	c := pcnodetest.StartCluster(t, localcluster.Options{Nodes: 3, TLS: true})
	ready := func(node int) transcript { return inProcess(t, "ready", "--json", "--config", c.NodeConfig(node)) }
	pcnodetest.Eventually(t, "n1 is ready", func() bool { return ready(0).code == 0 })
	inProcess(t, "ready", "--config", c.ClientConfig()).expect(t, exitUsage, "not a node's file")

	c.Node(2).Kill()
	ready(2).expect(t, exitFailed, "n3 is not ready: connection refused")
	pcnodetest.Eventually(t, "n1 is ready without n3", func() bool { return ready(0).stdout == `{"name":"n1","ready":true}`+"\n" })

	c.Node(1).Kill()
	pcnodetest.Eventually(t, "n1 is not ready", func() bool { return ready(0).code != 0 })
	ready(0).expect(t, exitFailed, "in touch with 1 of 3 nodes")
}
