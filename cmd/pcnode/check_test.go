package main

import (
	"bytes"
	"context"
	"strings"
	"testing"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/paxoscommit/paxoscommit/chaos"
)

// checkWith runs an action as the check command's, and returns what it printed.
func checkWith(ctx context.Context, action cli.ActionFunc, args ...string) transcript {
	var stdout, stderr bytes.Buffer
	command := checkCommand()
	command.Action = action
	app := &cli.App{Commands: []*cli.Command{command}, Writer: &stdout, ErrWriter: &stderr}
	code := 0
	if err := app.RunContext(ctx, append([]string{"pcnode", "check"}, args...)); err != nil {
		code = reportFailure(err, &stdout, &stderr, false)
	}
	return transcript{code, stdout.String(), stderr.String()}
}

func TestCheckPrintsJSON(t *testing.T) {
	var got struct {
		Models []struct {
			Name       string `json:"name"`
			States     int    `json:"distinct_states"`
			Violations *int   `json:"violations"`
		} `json:"models"`
	}
	checkWith(t.Context(), runCheck, "--json", "--model", "tcommit", "--model", "2PCCoordinatorDead").expect(t, 0).decode(t, &got)
	if len(got.Models) != 2 || got.Models[0].Name != "TCommit" || got.Models[0].States != 34 {
		t.Fatalf("got %+v", got)
	}
	if v := got.Models[1].Violations; v == nil || *v != 0 {
		t.Errorf("an expected counterexample must leave violations at 0, got %v", v)
	}
}

func TestCheckText(t *testing.T) {
	for _, c := range []struct {
		args    string
		code    int
		phrases []string
	}{
		{"--model TwoPhase", 0, []string{"ok: 288 distinct states", "holds: refines TCommit", "No violation. Models: 1."}},
		{"--model TwoPhase --branches 4", 0, []string{"branches 4", "ok: 1568 distinct states"}},
		{"--model 2PCCoordinatorDead", 0, []string{"false, as expected", "2. the coordinator dies for good", "again and again for ever", "5. p1 times out"}},
		{"--model 2PC", 0, []string{"false, as expected: without fairness", "it can stay so for ever"}},
		{"--list", 0, []string{"PaxosCommit", "branches 2, acceptors 3, ballots 2", "ProductionLeaders"}},
		{"--model TwoPhase --max-states 287", exitFailed, []string{"INCOMPLETE", "unchecked: TCConsistent", "Raise --max-states"}},
		{"--model Raft", exitUsage, []string{`no model is named "Raft"`, "TCommit"}},
		{"--model 2PC --branches 9", exitUsage, []string{"2PC takes 2 to 4 branches, not 9"}},
		{"--ballots 0", exitUsage, []string{"--ballots must be at least 1"}},
	} {
		t.Run(c.args, func(t *testing.T) {
			checkWith(t.Context(), runCheck, strings.Fields(c.args)...).expect(t, c.code, c.phrases...)
		})
	}
}

func TestCheckFailsOnAViolation(t *testing.T) {
	broken := chaos.CheckedModel{Name: "Broken", Violations: 1, Properties: []chaos.CheckedProperty{
		{Name: "agreement", Verdict: "violated", Counterexample: &chaos.Counterexample{Steps: []string{"b1 commits"}, State: "split"}},
	}}
	checkWith(t.Context(), func(c *cli.Context) error {
		printModel(c.App.Writer, broken, false)
		return concludeCheck(c, []chaos.CheckedModel{broken}, nil)
	}).expect(t, exitFailed, "FAILED", "violated: agreement", "1. b1 commits", "Now: split.", "violations in Broken")
}

func TestCheckInterrupted(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	var report chaos.CheckReport
	checkWith(ctx, runCheck, "--json").expect(t, exitFailed, "context canceled").decode(t, &report)
	if len(report.Models) == 0 || report.Models[0].Complete {
		t.Errorf("got %+v, want incomplete models", report.Models)
	}
}

func TestCheckProgressIsThrottled(t *testing.T) {
	var out bytes.Buffer
	checkProgress(&out, time.Hour)("Quiet", 1)
	checkProgress(&out, 0)("TCommit", 7)
	if want := "checking TCommit: 7 states so far\n"; out.String() != want {
		t.Errorf("got %q, want %q", out.String(), want)
	}
}
