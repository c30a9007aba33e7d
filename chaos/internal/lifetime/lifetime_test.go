package lifetime

import (
	"fmt"
	"strings"
	"testing"

	"github.com/paxoscommit/paxoscommit/chaos/internal/explore"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
)

func search(t *testing.T, m explore.Checker) explore.Result {
	t.Helper()
	r, err := m.Check(t.Context(), explore.Options{})
	if err != nil {
		t.Fatal(err)
	}
	for _, f := range r.Findings {
		switch f.Verdict {
		case explore.Violated:
			t.Errorf("violated: %s\n%s", f.Property, strings.Join(f.Trace.Steps, "\n"))
		case explore.Missing, explore.Unchecked:
			t.Errorf("%s: %s", f.Verdict, f.Property)
		default:
		}
	}
	return r
}

// reached returns the canonical form of each state that c reaches.
func reached(t *testing.T, m *model, symmetry bool) map[state]bool {
	t.Helper()
	seen, built := map[state]bool{}, m.build()
	if !symmetry {
		built.Canonical = nil
	}
	built.Properties = []property{{Always: func(s state) bool {
		seen[m.canonical(s)] = true
		return true
	}}}
	search(t, built)
	return seen
}

func TestSymmetryLosesNoState(t *testing.T) {
	for _, c := range []Config{
		{Epochs: []string{"ABC", "ABD"}, Ballots: 2},
		{Epochs: []string{"ABC", "D"}, Ballots: 1, Forget: true},
	} {
		m := newModel(c)
		if reduced, full := len(reached(t, m, true)), len(reached(t, m, false)); reduced != full || full < 1000 {
			t.Errorf("%+v: %d states with symmetry, and %d classes without", c, reduced, full)
		}
	}
}

func TestForgettingAnUnfinishedCommitIsCaught(t *testing.T) {
	m := newModel(Config{Epochs: []string{"ABC"}, Ballots: 1, Forget: true, Without: Fence})
	built := m.build()
	built.Properties = m.ofForgetting()[:1]
	built.Properties[0].Fails = true
	search(t, built)
}

func TestLongCombinations(t *testing.T) {
	testenv.RequireLong(t)
	for _, c := range []Config{
		{Epochs: []string{"ABC"}, Ballots: 4, Forget: true},
		{Epochs: []string{"ABCDE"}, Ballots: 2, Forget: true},
		{Epochs: []string{"ABC", "ABCDE"}, Ballots: 2},
		{Epochs: []string{"ABC", "ABD"}, Ballots: 2, Forget: true},
		{Epochs: []string{"ABC", "ABD"}, Ballots: 2, Forget: true, Born: 1},
		{Epochs: []string{"ABC", "ABD", "E"}, Ballots: 1, Forget: true},
		{Epochs: []string{"ABC", "DEF"}, Ballots: 1, Forget: true},
		{Epochs: []string{"ABC", "AB"}, Ballots: 1, Forget: true, Delay: true},
		{Epochs: []string{"ABC", "AB"}, Ballots: 2, Forget: true, Crashes: true},
		{Epochs: []string{"A", "ABC", "BC"}, Ballots: 2, Forget: true},
	} {
		t.Run(fmt.Sprint(c), func(t *testing.T) { t.Logf("%d states", search(t, New(c)).States) })
	}
}
