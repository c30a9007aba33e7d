package compat

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/lab/localcluster"
	"github.com/paxoscommit/paxoscommit/internal/lab/ports"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
)

const nodes = 3

// A cluster is three nodes that the release has set up, each of which can be upgraded.
type cluster struct {
	*localcluster.Cluster
	t    *testing.T
	dir  string
	link string // a node runs what this symbolic link points at when it starts
	book *book
}

// startCluster has the release write the files and start the nodes. The nodes get the
// resources, and the test makes a ledger in each of the databases.
func startCluster(t *testing.T, release build, resources, databases []config.Resource) *cluster {
	t.Helper()
	block, err := ports.Reserve()
	must(t, err)
	t.Cleanup(block.Release)
	c := &cluster{t: t, dir: t.TempDir(), link: filepath.Join(t.TempDir(), "pcnode"), book: newBook(t, databases)}
	args := []string{"init", "--dir", c.dir, "--nodes", strconv.Itoa(nodes), "--base-port", strconv.Itoa(block.Base)}
	for _, r := range resources {
		args = append(args, "--resource", r.Name+"="+r.Value)
	}
	_, err = run(c.dir, release.pcnode, args...)
	must(t, errors.Join(err, os.Symlink(release.pcnode, c.link)))
	c.Cluster, err = localcluster.Attach(localcluster.Options{Binary: c.link, Dir: c.dir, Env: []string{pcnodetest.RaceEnv}})
	must(t, err)
	t.Cleanup(c.stop)
	must(t, c.Start(c.ctx()))
	return c
}

func (c *cluster) ctx() context.Context { return pcnodetest.Context(c.t) }

// stop fails the test if a process has logged a data race or damage, and then shows the logs.
func (c *cluster) stop() {
	if err := c.Close(); err != nil {
		c.t.Error(err)
	}
	paths, _ := filepath.Glob(filepath.Join(c.dir, "*.log")) // the pattern is well formed
	for _, path := range paths {
		log, err := os.ReadFile(path)
		must(c.t, err)
		for line := range strings.Lines(string(log)) {
			if strings.Contains(line, "DATA RACE") || strings.Contains(line, "DAMAGE") {
				c.t.Errorf("%s: %s", filepath.Base(path), line)
			}
		}
		if c.t.Failed() {
			c.t.Logf("the end of %s:\n%s", filepath.Base(path), log[max(0, len(log)-4096):])
		}
	}
}

// upgrade stops node i, with SIGTERM or as a crash would, and starts the build on its
// store. The node must come back as the member that it was, with nothing to copy.
func (c *cluster) upgrade(i int, to build, crash bool) {
	c.t.Helper()
	store := c.Status(c.ctx()).Nodes[i].Store
	if !crash {
		must(c.t, c.Node(i).Stop(pcnodetest.Timeout))
	}
	must(c.t, errors.Join(os.Remove(c.link), os.Symlink(to.pcnode, c.link)))
	must(c.t, c.Restart(i))
	must(c.t, c.WaitReady(c.ctx()))
	pcnodetest.Eventually(c.t, "every node takes votes", func() bool {
		report := c.Status(c.ctx())
		if n := report.Nodes[i]; c.Node(i).Exited() || n.Up && (n.Store != store || n.Copying || report.Epoch != 1) {
			c.t.Fatalf("node %d did not come back with store %s: %+v", i, store, report)
		}
		for _, n := range report.Nodes {
			if !n.Up || n.WaitingForMajority {
				return false
			}
		}
		return true
	})
}

// command runs a build's CLI on the cluster, decodes its JSON, and returns its exit code.
func (c *cluster) command(cli build, result any, args ...string) (exit int) {
	c.t.Helper()
	var stderr bytes.Buffer
	cmd := exec.CommandContext(c.ctx(), cli.pcnode, append(args, "--json")...)
	cmd.Env, cmd.Stderr, cmd.WaitDelay = append(os.Environ(), pcnodetest.RaceEnv, "PCNODE_CONFIG="+c.ClientConfig()), &stderr, time.Second
	out, runErr := cmd.Output()
	if err := json.Unmarshal(out, result); err != nil {
		c.t.Fatalf("%s: %q: %v\n%s%s", cli.name, args, errors.Join(runErr, err), out, &stderr)
	}
	return cmd.ProcessState.ExitCode()
}

// answers waits until a command gives a result that is right. The CLI gives nodes only a
// moment to answer, which a busy machine can miss.
func answers[T any](c *cluster, cli build, right func(T) bool, args ...string) T {
	c.t.Helper()
	for deadline := time.Now().Add(pcnodetest.Timeout); ; time.Sleep(100 * time.Millisecond) {
		var result T
		exit := c.command(cli, &result, args...)
		if right(result) {
			return result
		}
		if time.Now().After(deadline) {
			c.t.Fatalf("%s: %q exits with %d and gives %+v", cli.name, args, exit, result)
		}
	}
}

// shown is what `tx show` prints, as far as the first release did.
type shown struct {
	Outcome   string
	Acceptors []struct{ Answered bool }
	Instances []struct {
		Kind, XID string
		Votes     []struct{ Acceptor, Value string }
	}
}

// shows waits until every node has answered, and the transaction has one of the outcomes.
func (c *cluster) shows(cli build, id string, outcomes ...string) shown {
	c.t.Helper()
	return answers(c, cli, func(s shown) bool {
		for _, a := range s.Acceptors {
			if !a.Answered {
				return false
			}
		}
		return len(s.Acceptors) == nodes && slices.Contains(outcomes, s.Outcome)
	}, "tx", "show", id)
}

// audit waits until the nodes have finished everything, asks them for the outcomes that
// applications did not learn, and compares the databases with the book.
func (c *cluster) audit(cli build) {
	c.t.Helper()
	c.book.awaitNothingPrepared()
	pcnodetest.Eventually(c.t, "nothing is in doubt", func() bool {
		report := c.Status(c.ctx())
		return report.Up() == nodes && report.InDoubt == 0
	})
	c.book.reconcile(func(id string) string { return c.shows(cli, id, committed, aborted).Outcome })
}
