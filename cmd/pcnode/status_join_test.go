package main

import (
	"os"
	"strings"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/lab/localcluster"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
)

func TestNodesThatOnlyJoinNameTheSetting(t *testing.T) {
	t.Parallel()
	c := pcnodetest.NewCluster(t, localcluster.Options{Nodes: 3})
	client := tool(c.ClientConfig())
	start := func(i int, join bool) {
		noError(t, localcluster.Edit(c.NodeConfig(i), func(f *config.File) { f.Join = join }))
		noError(t, c.Restart(i))
	}
	diagnose := func(joiners string) {
		client.until(t, "status", exitFailed, "cannot commit: no cluster has been found, and "+joiners+" will not form one because of join = true")
		r := client.until(t, "doctor", exitFailed, joiners+" will not form one", "take join = true out of")
		if strings.Contains(r.stdout, "start every node") || strings.Contains(r.stdout, "bring nodes back") {
			t.Errorf("doctor says to start nodes that are running:\n%s", r.stdout)
		}
	}

	for i := range 3 {
		start(i, true)
	}
	diagnose("n1, n2, n3")
	pcnodetest.Eventually(t, "a node warns of the setting", func() bool {
		log, err := os.ReadFile(c.LogPath(2))
		return err == nil && strings.Contains(string(log), `"WARN","msg":"no cluster has been found, and with join = true`)
	})

	// A cluster forms only with all of its nodes, so one such node is enough to stop it.
	start(0, false)
	start(1, false)
	diagnose("n3")

	start(2, false)
	client.until(t, "status", 0, "The cluster can commit.")
}
