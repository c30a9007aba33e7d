package main

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/lab/demo"
	"github.com/paxoscommit/paxoscommit/internal/lab/proc"
	"github.com/paxoscommit/paxoscommit/internal/test/manualtest"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
)

// An isolatedChild is a pcnode with a TMPDIR of its own, which must be empty when it ends.
type isolatedChild struct {
	child
	tmp string
}

func spawnIsolated(t *testing.T, env []string, args ...string) *isolatedChild {
	t.Helper()
	c := &isolatedChild{tmp: t.TempDir()}
	var err error
	c.Process, err = proc.Start(proc.Spec{
		Binary: pcnodetest.Binary(t), Args: args, Env: append(env, pcnodetest.RaceEnv, "TMPDIR="+c.tmp), Output: &c.stdout, Stderr: &c.stderr,
	})
	noError(t, err)
	t.Cleanup(c.Kill)
	return c
}

// finishClean waits for the command, and fails the test if it left a file or, where
// /proc shows them, a process.
func (c *isolatedChild) finishClean(t *testing.T) transcript {
	t.Helper()
	r := c.finish(t)
	if left, _ := os.ReadDir(c.tmp); len(left) > 0 {
		t.Errorf("files are left: %v", left)
	}
	if left := c.descendants(); len(left) > 0 {
		t.Errorf("processes are left: %q", left)
	}
	return r
}

// descendants returns the command lines of the processes that name a file in its TMPDIR.
func (c *isolatedChild) descendants() (lines []string) {
	files, _ := filepath.Glob("/proc/[0-9]*/cmdline")
	for _, file := range files {
		if line, _ := os.ReadFile(file); bytes.Contains(line, []byte(c.tmp)) {
			lines = append(lines, string(line))
		}
	}
	return lines
}

// movedIn adds up the story's two bursts of transfers, which are shorter on a slow
// machine, and the 250 of each crash.
func movedIn(t *testing.T, story string) int64 {
	t.Helper()
	bursts := regexp.MustCompile(`to savings ([1-9]\d*) times`).FindAllStringSubmatch(story, -1)
	if len(bursts) != 2 {
		t.Fatalf("%d bursts of transfers in:\n%s", len(bursts), story)
	}
	moved := int64(2 * 250)
	for _, burst := range bursts {
		transfers, err := strconv.ParseInt(burst[1], 10, 64)
		noError(t, err)
		moved += transfers
	}
	return moved
}

func TestDemoTellsBothStories(t *testing.T) {
	t.Parallel()
	story := spawnIsolated(t, nil, "demo").finishClean(t).expect(t, 0).stdout
	manualtest.Read(t, "README.md").Section("paxoscommit").MustShow(t, story)
	moved := movedIn(t, story)
	audit := fmt.Sprintf("checking %d + savings %d = 1000, and 0 branches", 1000-moved, moved)
	for _, phrase := range []string{
		"With 3 nodes up", "2 prepared branches hold their locks", "kill -9", "learned from the acceptors that it committed",
		"The locks were free", "With 2 nodes up", "plain two-phase commit", "kill -9", "2 branches are still prepared",
		"Restarting the coordinator", "the coordinator committed the branch in", audit,
	} {
		var found bool
		if _, story, found = strings.Cut(story, phrase); !found {
			t.Fatalf("%q is missing, or out of order", phrase)
		}
	}
}

func TestDemoPrintsJSONAndIgnoresARealNodesVariables(t *testing.T) {
	t.Parallel()
	var r demo.Report
	store := t.TempDir()
	env := []string{"PCNODE_DATA_DIR=" + store, "PCNODE_NAME=n9", "PCNODE_JOIN=true", "PCNODE_CONFIG=/absent"}
	run := spawnIsolated(t, env, "demo", "--json").finishClean(t).expect(t, 0, `"locks_freed_ms":`, `"two_phase_commit":`)
	run.decode(t, &r)
	moved := movedIn(t, run.stderr)
	if files, _ := os.ReadDir(store); len(files) > 0 {
		t.Errorf("the demo wrote %v in the other node's store", files)
	}
	if r.Outcome != "committed" || r.RecoveredBy == "" || r.RecoveredBy == "n1" || r.LocksFreedMs <= 0 ||
		!slices.Equal(r.Balances, []int64{1000 - moved, moved}) || r.Total != 1000 || r.Prepared != 0 {
		t.Errorf("%+v", r)
	}
	if p := r.TwoPhase; p.Outcome != "committed" || p.Prepared != 2 || p.LocksHeldMs < 2000 || p.LocksFreedMs < p.LocksHeldMs {
		t.Errorf("%+v", p)
	}
}

func TestDemoCleansUpOnCtrlC(t *testing.T) {
	t.Parallel()
	for _, moment := range []string{"Started", "the application and the coordinator"} {
		c := spawnIsolated(t, nil, "demo")
		pcnodetest.Eventually(t, moment, func() bool { return strings.Contains(c.stdout.String(), moment) || c.Exited() })
		c.Signal(syscall.SIGINT)
		c.finishClean(t).expect(t, exitFailed, "interrupted")
	}
}
