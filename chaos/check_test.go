package chaos

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
)

// passes checks the models that opts selects, and fails unless all are sound.
func passes(t *testing.T, opts CheckOptions) []CheckedModel {
	t.Helper()
	report, err := Check(t.Context(), opts)
	if err != nil {
		t.Fatal(err)
	}
	for _, m := range report.Models {
		t.Logf("%s (%s): %d states in %.1f s", m.Name, m.Bounds, m.DistinctStates, m.Seconds)
		if m.Violations > 0 || !m.Complete {
			t.Errorf("%s has %d violations, complete %v", m.Name, m.Violations, m.Complete)
		}
		for _, p := range m.Properties {
			if p.Verdict == "violated" {
				t.Errorf("%s:\n%s", p.Name, strings.Join(append(p.Counterexample.Steps, p.Counterexample.Loop...), "\n"))
			}
		}
	}
	return report.Models
}

// The published models are checked at their full size in their own package.
func TestCheckQuickly(t *testing.T) {
	passes(t, CheckOptions{Models: []string{
		"TCommit", "TwoPhase", "DefectMBal42", "DefectNoBallot", "ProductionNoFault", "ProductionStepwise", "ProductionStray",
		"2PC", "2PCBrokenParticipant", "2PCFaults", "2PCVoucher", "2PCVoucherDeaf", "2PCCoordinatorDead",
	}})
	passes(t, CheckOptions{Models: []string{
		"VoucherRedeem", "ProductionHTTP", "Forgetting", "MembersReplace", "MembersGrow", "MembersShrink", "MembersDisjoint",
		"ForgettingGrow", "ForgettingNewEpoch", "WithoutSeal", "WithoutAllSettled", "WithoutDurableAck", "WithoutMergeFirst",
		"WithoutSourceEntered", "WithoutTalliedByEpoch", "WithoutCompleteVoters", "WithoutSealTravels", "WithoutFloorNamesEpoch", "WithoutMergeEnds",
		"WithoutLeaving",
	}, Ballots: 2})
	passes(t, CheckOptions{Models: []string{"ProductionBallots"}, Ballots: 3})
	passes(t, CheckOptions{Models: []string{"ProductionNodeDead"}, Ballots: 2})
	passes(t, CheckOptions{Models: []string{"2PCRounds"}, Branches: 2})
}

func TestCheckEveryModelWithOneAcceptor(t *testing.T) {
	models, err := CheckModels(CheckOptions{})
	if err != nil {
		t.Fatal(err)
	}
	var names []string
	for _, m := range models {
		if strings.Contains(m.Bounds, "acceptors 3") {
			names = append(names, m.Name)
		}
	}
	if got := passes(t, CheckOptions{Models: names, Acceptors: 1}); len(got) != 14 {
		t.Errorf("checked %d models, want 14", len(got))
	}
}

func TestCheckAtLength(t *testing.T) {
	testenv.RequireLong(t)
	t.Run("default", func(t *testing.T) { passes(t, CheckOptions{}) })
	for _, opts := range []CheckOptions{
		{Models: []string{"TCommit", "TwoPhase"}, Branches: 8},
		{Models: []string{"ProductionNoFault"}, Branches: 3},
		{Models: []string{"ProductionRoster"}, Ballots: 3},
		{Models: []string{"ProductionLeaders"}, Ballots: 2, Acceptors: 5},
		{Models: []string{"ProductionNodeDead"}, Ballots: 2, Branches: 2},
		{Models: []string{"ProductionHTTP"}, Branches: 2},
		{Models: []string{"MembersDisjoint"}, Ballots: 3},
		{Models: []string{"MembersGrow", "MembersShrink"}, Ballots: 4},
		{Models: []string{"2PC", "2PCRounds"}, Branches: 4},
	} {
		t.Run(fmt.Sprint(opts.Models), func(t *testing.T) { passes(t, opts) })
	}
}

func TestCheckRejectsBadOptions(t *testing.T) {
	for want, opts := range map[string]CheckOptions{
		`no model is named "x"`:  {Models: []string{"TCommit", "x"}},
		"cannot be negative":     {Acceptors: -1},
		"the limit on states":    {MaxStates: -1},
		"takes 2 to 6 ballots":   {Models: []string{"PaxosCommit"}, Ballots: 1},
		"together are too large": {Models: []string{"PaxosCommit"}, Branches: 4, Acceptors: 5},
	} {
		if report, err := Check(t.Context(), opts); err == nil || !strings.Contains(err.Error(), want) || len(report.Models) > 0 {
			t.Errorf("got %d models and error %v, want none and %q", len(report.Models), err, want)
		}
	}
}

func TestCheckStopsWhenCancelled(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	report, err := Check(ctx, CheckOptions{
		Models: []string{"TCommit", "tcommit", "PaxosCommit", "TwoPhase"},
		Progress: func(model string, states int) {
			if model == "PaxosCommit" && states > 1000 {
				cancel()
			}
		},
	})
	if !errors.Is(err, context.Canceled) || len(report.Models) != 3 {
		t.Fatalf("got %d models and error %v", len(report.Models), err)
	}
	for i, want := range []bool{true, false, false} {
		if m := report.Models[i]; m.Complete != want {
			t.Errorf("%s: complete is %v", m.Name, m.Complete)
		}
	}
}
