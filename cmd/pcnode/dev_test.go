package main

import (
	"net"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/ops/status"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
)

func (c *child) await(t *testing.T, phrase string) {
	t.Helper()
	printed := func() bool { return strings.Contains(c.stdout.String()+c.stderr.String(), phrase) }
	pcnodetest.Eventually(t, "it prints "+phrase, func() bool { return c.Exited() || printed() })
	if !printed() {
		t.Fatalf("it exited without printing %q: %+v", phrase, c.finish(t))
	}
}

func nodesUp(t *testing.T, dir string) int {
	t.Helper()
	f, err := config.Load(filepath.Join(dir, config.ClientFile))
	noError(t, err)
	return status.Ask(t.Context(), f).Up()
}

func TestDevOutlivesANodeAndLeavesNone(t *testing.T) {
	t.Parallel()
	dir := filepath.Join(t.TempDir(), "cluster")
	args := []string{"dev", "--dir", dir, "--base-port", freeBasePort(t), "--resource", "a=postgres://u:hunter2@127.0.0.1:1/a"}
	dev := spawn(t, append(args, "--json")...)
	dev.await(t, `"client_config"`)
	var files clusterFiles
	transcript{stdout: dev.stdout.String()}.decode(t, &files)
	pcnode(t, args...).expect(t, exitFailed, "already running")

	noError(t, syscall.Kill(files.Nodes[1].Pid, syscall.SIGKILL))
	dev.await(t, "n2 has gone")
	pcnode(t, "status", "--config", files.Client).expect(t, 0, "Nodes up: 2 of 3")
	dev.Signal(syscall.SIGHUP)
	pcnodetest.Eventually(t, "the other two reload", func() bool { return strings.Count(dev.stderr.String(), "why=SIGHUP") == 2 })
	dev.Signal(syscall.SIGINT)
	dev.finish(t).expect(t, 0, "n1 | ", "n3 | ").decode(t, &files)
	for _, n := range files.Nodes {
		if syscall.Kill(n.Pid, 0) == nil {
			t.Errorf("%s is still there", n.Name)
		}
	}

	again := spawn(t, args...)
	again.await(t, "a='SELECT 1'")
	again.await(t, "Its status page is http://127.0.0.1:")
	again.await(t, "the token in "+filepath.Join(dir, "token"))
	if up := nodesUp(t, dir); up != 3 {
		t.Errorf("ready with %d nodes up", up)
	}
	if runtime.GOOS == "linux" {
		again.Kill()
	} else {
		noError(t, again.Stop(pcnodetest.Timeout))
	}
	pcnodetest.Eventually(t, "the nodes end with dev", func() bool { return nodesUp(t, dir) == 0 })
}

func TestDevFailsIfAPortIsTaken(t *testing.T) {
	t.Parallel()
	port := freeBasePort(t)
	base, _ := strconv.Atoi(port)
	l, err := net.Listen("tcp", "127.0.0.1:"+strconv.Itoa(base+2))
	noError(t, err)
	defer l.Close()
	pcnode(t, "dev", "--dir", t.TempDir(), "--base-port", port).expect(t, exitFailed, "did not start: n2", "address already in use")
}
