package deploy

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
)

// A traffic is the running application, in a container of the site.
type traffic struct {
	input     io.Closer
	committed atomic.Int64
	done      chan struct{}
	// These are complete once done is closed.
	said map[string]map[string]string // a detail by kind and key
	err  error
}

// startTraffic takes the directory of an application's files.
func (s site) startTraffic(t *testing.T, files string) *traffic {
	cmd := exec.CommandContext(t.Context(), "docker", s.runArgs("-i", "--network-alias", "app",
		"--user", fmt.Sprint(os.Getuid()), "--tmpfs", "/stores:mode=1777", "-e", "TMPDIR=/stores",
		"-v", files+":/app:ro", "-v", s.bin+":/test:ro", "--entrypoint", "/test/traffic", s.name, "/app/client.toml")...)
	input, err := cmd.StdinPipe()
	noError(t, err)
	output, err := cmd.StdoutPipe()
	noError(t, err)
	noError(t, cmd.Start())
	tr := &traffic{input: input, done: make(chan struct{}), said: map[string]map[string]string{}}
	go func() {
		defer close(tr.done)
		for lines := bufio.NewScanner(output); lines.Scan(); {
			kind, rest, _ := strings.Cut(lines.Text(), " ")
			key, detail, _ := strings.Cut(rest, " ")
			if tr.said[kind] == nil {
				tr.said[kind] = map[string]string{}
			}
			if tr.said[kind][key] = detail; kind == "committed" {
				tr.committed.Add(1)
			}
		}
		tr.err = cmd.Wait()
	}()
	return tr
}

// commits waits for far more commits than could have been under way.
func (tr *traffic) commits(t *testing.T, when string) {
	t.Helper()
	goal := tr.committed.Load() + 20
	pcnodetest.Eventually(t, "transfers commit "+when, func() bool { return tr.committed.Load() >= goal })
}

// audit ends the traffic, and checks each balance against what the application was told.
func (tr *traffic) audit(t *testing.T) {
	t.Helper()
	noError(t, tr.input.Close())
	<-tr.done
	noError(t, tr.err)
	orders, billing := tr.said["orders"], tr.said["billing"]
	moved := 0
	for _, outcome := range []string{"committed", "aborted", "unknown"} {
		for key, detail := range tr.said[outcome] {
			both, neither := orders[key] == "-1" && billing[key] == "1", orders[key] == "" && billing[key] == ""
			if both {
				moved++
			}
			if allowed := both && outcome != "aborted" || neither && outcome != "committed"; !allowed {
				t.Errorf("%s was reported %s (%s), and its balances are %q and %q", key, outcome, detail, orders[key], billing[key])
			} else if outcome != "committed" {
				t.Logf("%s: %s", key, detail)
			}
		}
	}
	if len(orders) != moved || len(billing) != moved {
		t.Errorf("%d transfers moved money, but the resources have %d and %d accounts", moved, len(orders), len(billing))
	}
	t.Logf("%d committed, %d aborted, %d unknown", len(tr.said["committed"]), len(tr.said["aborted"]), len(tr.said["unknown"]))
}
