package explore

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"
)

type claim = Property[int, string]

// counter counts from 0 to limit, by adding one or doubling.
func counter(limit int, claims ...claim) Model[int, string] {
	return Model[int, string]{
		Next: func(s int, step func(string, int)) {
			step("add", min(s+1, limit))
			step("double", min(2*s, limit))
		},
		Properties: claims,
		Describe:   func(_ int, a string, t int) string { return fmt.Sprint(a, " ", t) },
		Show:       strconv.Itoa,
	}
}

func check(t *testing.T, m Checker, opts Options, want ...Verdict) Result {
	t.Helper()
	r, err := m.Check(t.Context(), opts)
	if err != nil {
		t.Fatal(err)
	}
	var got []Verdict
	for _, f := range r.Findings {
		got = append(got, f.Verdict)
	}
	if !slices.Equal(got, want) {
		t.Fatalf("verdicts %v, want %v", got, want)
	}
	return r
}

func wantSteps(t *testing.T, f Finding, want string) {
	t.Helper()
	if got := strings.Join(f.Trace.Steps, ", "); got != want {
		t.Errorf("steps %q, want %q", got, want)
	}
}

func isNot(n int) func(int) bool { return func(s int) bool { return s != n } }
func is(n int) func(int) bool    { return func(s int) bool { return s == n } }

func TestEveryStateIsCountedOnce(t *testing.T) {
	const limit = 10 * chunkSize
	if r := check(t, counter(limit, claim{Always: isNot(-1)}), Options{}, Holds); r.States != limit+1 {
		t.Errorf("%d states, want %d", r.States, limit+1)
	}
}

func TestCounterexamplesAreShortest(t *testing.T) {
	r := check(t, counter(100, claim{Always: isNot(10)}, claim{Always: isNot(99)}), Options{}, Violated, Unchecked)
	wantSteps(t, r.Findings[0], "add 1, add 2, double 4, add 5, double 10")

	r = check(t, counter(100, claim{Always: isNot(0)}), Options{}, Violated)
	wantSteps(t, r.Findings[0], "")

	// The bad step leads to a state that is known already.
	r = check(t, counter(100, claim{Step: func(s, t int) bool { return s != 3 || t != 4 }}), Options{}, Violated)
	wantSteps(t, r.Findings[0], "add 1, add 2, add 3, add 4")
}

func TestWhatMustBeFound(t *testing.T) {
	r := check(t, counter(9,
		claim{Fails: true, Always: isNot(4)},
		claim{Fails: true, Always: isNot(10)},
		claim{Reaches: is(9)},
		claim{Reaches: is(10)},
		claim{Fails: true, Eventually: is(9), Fair: func(string) bool { return true }},
	), Options{}, Expected, Missing, Reached, Missing, Missing)
	if r.Violations() != 3 {
		t.Errorf("%d violations, want 3", r.Violations())
	}
}

func TestTheLimitIsNeverAPass(t *testing.T) {
	m := counter(9, claim{Always: isNot(-1)}, claim{Eventually: isNot(-1)})
	check(t, m, Options{MaxStates: 9}, Unchecked, Unchecked)
	check(t, m, Options{MaxStates: 10}, Holds, Holds)
}

func TestCancellingIsNeverAPass(t *testing.T) {
	const limit = 4 * pollEvery
	// The first ends the breadth-first search, and the second the one for cycles.
	for _, polls := range []int{2, limit/pollEvery + 2} {
		ctx, cancel := context.WithCancel(t.Context())
		r, err := counter(limit, claim{Eventually: is(-1)}).Check(ctx, Options{Progress: func(int) {
			if polls--; polls == 0 {
				cancel()
			}
		}})
		cancel()
		if !errors.Is(err, context.Canceled) || r.Count(Unchecked) != 1 {
			t.Errorf("got %+v and error %v", r, err)
		}
	}
}

func TestAPanicIsAViolation(t *testing.T) {
	m := counter(9, claim{Always: isNot(-1)})
	next := m.Next
	m.Next = func(s int, step func(string, int)) {
		if s == 4 {
			panic("four")
		}
		next(s, step)
	}
	r := check(t, m, Options{}, Unchecked, Violated)
	wantSteps(t, r.Findings[1], "add 1, add 2, double 4, panic: four")
}

func TestSymmetryKeepsNamesInTraces(t *testing.T) {
	type pair = [2]int
	m := Model[pair, string]{
		Next: func(s pair, step func(string, pair)) {
			step("x", pair{min(s[0]+1, 3), s[1]})
			step("y", pair{s[0], min(s[1]+1, 3)})
		},
		Canonical: func(s pair) pair { return pair{min(s[0], s[1]), max(s[0], s[1])} },
		Properties: []Property[pair, string]{
			{Fails: true, Always: func(s pair) bool { return max(s[0], s[1]) < 3 }},
			{Always: func(s pair) bool { return s[0]+s[1] <= 6 }},
		},
		Describe: func(_ pair, a string, _ pair) string { return a },
		Show:     func(s pair) string { return fmt.Sprint(s) },
	}
	r := check(t, m, Options{}, Expected, Holds)
	wantSteps(t, r.Findings[0], "x, x, x")
	if r.States != 10 || r.Findings[0].Trace.State != "[3 0]" {
		t.Errorf("%d states, ending in %s", r.States, r.Findings[0].Trace.State)
	}

	m.Properties[1] = Property[pair, string]{Eventually: func(pair) bool { return true }}
	if _, err := m.Check(t.Context(), Options{}); err == nil {
		t.Error("liveness was checked under symmetry")
	}
}
