// Package explore is a model checker. It visits every reachable state of a
// model breadth first, so the first counterexample that it finds is a shortest
// one. It keeps whole states, so no hash collision can hide one.
package explore

import "context"

// A Model is a state machine with states S and actions A, and what is claimed
// of it. Any run may also stay in a state for ever, unless fairness forbids it.
type Model[S, A comparable] struct {
	Init S
	// Next calls step for everything that can happen in s, in the same order
	// each time. A panic in it is a violation.
	Next func(s S, step func(A, S))
	// Canonical, if set, maps states that differ only in the names of
	// interchangeable processes to one of them. It rules out Eventually.
	Canonical  func(S) S
	Properties []Property[S, A]

	// Describe and Show put a step and a state into words.
	Describe func(s S, a A, t S) string
	Show     func(S) string
}

// A Property is a claim about a model. Exactly one of Always, Step, Reaches and
// Eventually is set.
type Property[S, A comparable] struct {
	Name string
	// Fails says that the claim is known to be false: its counterexample is a
	// result, and the lack of one is a failure.
	Fails bool

	// Always is true in every reachable state.
	Always func(S) bool
	// Step is true of every step that changes the state.
	Step func(s, t S) bool
	// Reaches is true in some reachable state. It shows that the other
	// properties do not hold merely because nothing happens.
	Reaches func(S) bool
	// Eventually does not stay false for ever in any fair run.
	Eventually func(S) bool

	// Fair picks the weakly fair actions for Eventually: a fair run does not
	// put one off for ever while it is always able to change the state.
	Fair func(A) bool
	// Finite picks the actions, such as faults, that a fair run takes only
	// finitely often.
	Finite func(A) bool
}

// A Checker is a Model of any type.
type Checker interface {
	Check(context.Context, Options) (Result, error)
}

// Options limit and observe a search.
type Options struct {
	// MaxStates ends a search that finds more states. Zero means StateLimit.
	MaxStates int
	// Progress, if set, is called many times a second.
	Progress func(states int)
}

// StateLimit is the most states that a search can number.
const StateLimit = 1 << 30

// A Verdict is what a search showed about a property.
type Verdict string

// The verdicts.
const (
	Holds     Verdict = "holds"
	Reached   Verdict = "reached"
	Expected  Verdict = "expected"  // a counterexample that had to be found
	Violated  Verdict = "violated"  // any other counterexample
	Missing   Verdict = "missing"   // a counterexample or a state that had to be found was not
	Unchecked Verdict = "unchecked" // the search ended first
)

// A Finding is the verdict on one property.
type Finding struct {
	Property string
	Verdict  Verdict
	Trace    *Trace // for Expected and Violated
}

// A Trace is a counterexample.
type Trace struct {
	Steps []string
	State string // after Steps
	// Forever marks a run that goes on without end after Steps. It repeats Loop,
	// or stays in State if that is empty.
	Forever bool
	Loop    []string
}

// A Result is what a search found.
type Result struct {
	States   int
	Findings []Finding
}

// Count returns the number of findings with the verdict v.
func (r Result) Count(v Verdict) int {
	n := 0
	for _, f := range r.Findings {
		if f.Verdict == v {
			n++
		}
	}
	return n
}

// Violations returns the number of properties that did not come out as claimed.
func (r Result) Violations() int { return r.Count(Violated) + r.Count(Missing) }
