package main

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/lab/ports"
	"github.com/paxoscommit/paxoscommit/internal/ops/status"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
)

func freeBasePort(t *testing.T) string {
	t.Helper()
	block, err := ports.Reserve()
	noError(t, err)
	t.Cleanup(block.Release)
	return strconv.Itoa(block.Base)
}

func TestServeAndStatus(t *testing.T) {
	var files clusterFiles
	pcnode(t, "init", "--json", "--dir", t.TempDir(), "--base-port", freeBasePort(t), "--resource", "a=kv://:hunter2@127.0.0.1:1").
		expect(t, 0).decode(t, &files)
	t.Setenv("PCNODE_CONFIG", files.Client)
	pcnode(t, "status").expect(t, exitFailed, "down: connection refused", "pcnode serve --config "+files.Nodes[0].Config)

	waiting := spawn(t, "status", "--wait", "1m")
	var nodes []*child
	for _, n := range files.Nodes {
		nodes = append(nodes, spawn(t, "serve", "--config", n.Config, "--log-format", "json"))
	}
	waiting.finish(t).expect(t, 0, "The cluster can commit")
	pcnodetest.Eventually(t, "every node misses the resource", func() bool {
		printed := inProcess(t, "status").stdout
		return strings.Contains(printed, "unreachable from n1, n2, n3") && !strings.Contains(printed, "waiting")
	})
	pcnode(t, "serve", "--config", files.Nodes[0].Config).expect(t, exitFailed)

	for i, sig := range []syscall.Signal{syscall.SIGTERM, syscall.SIGINT} {
		nodes[i].Signal(sig)
		stopped := nodes[i].finish(t).expect(t, 0, `"level":"INFO"`)
		for line := range strings.Lines(stopped.stdout + stopped.stderr) {
			if !json.Valid([]byte(line)) {
				t.Errorf("not JSON: %s", line)
			}
		}
		var report status.Report
		pcnode(t, "status", "--json").expect(t, []int{0, exitFailed}[i]).decode(t, &report)
		if report.Up() != 2-i || report.Nodes[i].Reason == "" || !strings.HasPrefix(report.Nodes[2].HTTP, "http://127.0.0.1:") {
			t.Errorf("got %+v", report)
		}
	}

	noError(t, os.WriteFile(filepath.Join(files.Dir, "token"), []byte("hunter2"), 0o600))
	pcnode(t, "status").expect(t, exitFailed, "does not accept this token")
}
