package chaos

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/chaos/internal/history"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
)

// passingRun fails the test unless the run passes and leaves no file. It asks
// nothing of the machine's speed.
func passingRun(t *testing.T, opts RunOptions) RunReport {
	t.Helper()
	opts.Binary, opts.Timeline, opts.MinCommitted, opts.Settle = pcnodetest.Binary(t), t.Output(), 1, pcnodetest.Timeout
	name, value, _ := strings.Cut(pcnodetest.RaceEnv, "=")
	t.Setenv(name, value)
	temp, err := os.MkdirTemp("", "pcnode-test-") // outlives a test that fails, with the evidence
	if err != nil {
		t.Fatal(err)
	}
	t.Setenv("TMPDIR", temp)
	defer os.Remove(temp)
	report, err := Run(t.Context(), opts)
	if err != nil || len(report.Failures) > 0 || report.Violations+report.Unresolved > 0 || report.Committed == 0 || report.Faults == 0 {
		t.Fatalf("%+v, %v", report, err)
	}
	if left, _ := os.ReadDir(temp); len(left) > 0 || report.Dir != "" {
		t.Errorf("the run left %v in %s", left, temp)
	}
	return report
}

// threeDatabases has the third share the first one's database.
func threeDatabases(t *testing.T) []string {
	first := testenv.StartPostgres(t).URL()
	t.Setenv("PCNODE_TEST_URL", testenv.StartPostgres(t).URL())
	return []string{"a=" + first, "b=env:PCNODE_TEST_URL", "c=" + first}
}

func TestRunQuickly(t *testing.T) {
	if report := passingRun(t, RunOptions{Seed: 1, Duration: 4 * time.Second, Nodes: 3, Webhook: true}); report.Replaced != 1 {
		t.Errorf("no node was replaced: %+v", report)
	}
}

func TestRunQuicklyOnPostgreSQL(t *testing.T) {
	passingRun(t, RunOptions{Seed: 2, Duration: 3 * time.Second, Nodes: 3, Resources: threeDatabases(t)})
}

// The seed begins with two faults that strike both resources: a failover after a
// stall that outlasts the retention, and one that leaves the old primaries running.
// It replaces no node, which a busy machine could not do in time beside all that.
func TestRunQuicklyWithFailovers(t *testing.T) {
	testenv.RequirePostgres(t)
	testenv.RequirePgBouncer(t)
	if report := passingRun(t, RunOptions{Seed: 2575, Duration: 6 * time.Second, Nodes: 3, Failover: true}); report.Failovers < 2 {
		t.Errorf("too few failovers: %+v", report)
	}
}

// Two runs make over 100 failovers on two idle cores. A slower machine skips some
// faults, and takes more runs.
func TestLongRunThroughAHundredFailovers(t *testing.T) {
	testenv.RequireLong(t)
	testenv.RequirePostgres(t)
	testenv.RequirePgBouncer(t)
	const wanted, mostRuns = 100, 6
	failovers := 0
	for seed := uint64(1); seed <= mostRuns && failovers < wanted && !t.Failed(); seed++ {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			report := passingRun(t, RunOptions{Seed: seed, Duration: 140 * time.Second, Nodes: 3, Failover: true})
			if report.Aborted == 0 || report.Forgotten == 0 {
				t.Errorf("the faults had no effect: %+v", report)
			}
			t.Logf("%+v", report)
			failovers += report.Failovers
		})
	}
	if failovers < wanted {
		t.Errorf("%d failovers under load, want %d", failovers, wanted)
	}
}

func TestLongRunKillsTheWebhook(t *testing.T) {
	testenv.RequireLong(t)
	// A round kills each of the two resources once.
	if report := passingRun(t, RunOptions{Seed: 2, Duration: 20 * time.Second, Nodes: 3, Webhook: true}); report.FaultKinds["kill-resource"] != 2 {
		t.Errorf("a resource was spared: %+v", report)
	}
}

func TestRunAtLength(t *testing.T) {
	testenv.RequireLong(t)
	for name, resources := range map[string]func(*testing.T) []string{"kv": func(*testing.T) []string { return nil }, "postgres": threeDatabases} {
		for i, nodes := range []int{3, 3, 5, 1} {
			t.Run(fmt.Sprintf("%s with seed %d", name, i+1), func(t *testing.T) {
				report := passingRun(t, RunOptions{Seed: uint64(i + 1), Duration: 20 * time.Second, Nodes: nodes, Resources: resources(t)})
				if report.Aborted == 0 || report.Unknown == 0 || report.Forgotten == 0 || report.Replaced != min(nodes-1, 1) {
					t.Errorf("the faults had no effect: %+v", report)
				}
			})
		}
	}
}

func TestARunWithTooLittleTrafficFails(t *testing.T) {
	for _, c := range []struct {
		duration        time.Duration
		commits, faults int
		passes          bool
	}{
		{20 * time.Second, 2000, 5, true},
		{20 * time.Second, 1999, 5, false},
		{20 * time.Second, 2000, 4, false},
		{time.Second, 100, 1, true},
		{time.Second, 100, 0, false},
		{time.Minute, 5999, 15, false},
	} {
		r := realRun{RunOptions: RunOptions{Duration: c.duration}, report: RunReport{Faults: c.faults}}
		transfers := []history.Transfer{{Outcome: history.Aborted}, {Outcome: history.Unknown}}
		for range c.commits {
			transfers = append(transfers, history.Transfer{Outcome: history.Committed})
		}
		if r.judge(transfers); (len(r.report.Failures) == 0) != c.passes || r.report.Committed != c.commits {
			t.Errorf("%+v: %+v", c, r.report)
		}
	}
}

func TestARunWithTooFewFailoversFails(t *testing.T) {
	for _, c := range []struct {
		commits, failovers int
		passes             bool
	}{{600, 3, true}, {599, 3, false}, {600, 2, false}} {
		r := realRun{
			RunOptions: RunOptions{Duration: time.Minute, Failover: true},
			report:     RunReport{Committed: c.commits, Faults: 15, Failovers: c.failovers},
		}
		if r.judgeTraffic(); (len(r.report.Failures) == 0) != c.passes {
			t.Errorf("%+v: %v", c, r.report.Failures)
		}
	}
}
