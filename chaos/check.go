package chaos

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/chaos/internal/catalog"
	"github.com/paxoscommit/paxoscommit/chaos/internal/explore"
	"github.com/paxoscommit/paxoscommit/internal/base/limit"
)

// CheckOptions say what Check searches. The zero value checks every model within
// its usual bounds.
type CheckOptions struct {
	// Models names the models to check. CheckModels lists them.
	Models []string
	// These replace the usual bounds of the models that have them, unless zero.
	// Ballots counts ballot 0.
	Branches, Acceptors, Ballots int
	// MaxStates ends the search of a model with more states, as incomplete.
	MaxStates int
	// Progress, if set, is called many times a second with the states found so far.
	Progress func(model string, states int)
}

// A CheckReport is what Check found. The check has passed only if every model is
// complete and has no violation.
type CheckReport struct {
	Models []CheckedModel `json:"models"`
}

// A CheckedModel is one model and what its search found.
type CheckedModel struct {
	Name           string `json:"name"`
	Summary        string `json:"summary"`
	Bounds         string `json:"bounds"`
	DistinctStates int    `json:"distinct_states"`
	// Violations counts the properties that are "violated" or "missing".
	Violations int `json:"violations"`
	// Complete says that every property has a verdict. A model that exists only to
	// show a counterexample is complete as soon as that is found.
	Complete   bool              `json:"complete"`
	Seconds    float64           `json:"seconds"`
	Properties []CheckedProperty `json:"properties"`
}

// A CheckedProperty is the verdict on one claim about a model.
type CheckedProperty struct {
	Name string `json:"name"`
	// Verdict is one of:
	//
	//	holds      true of every run within the bounds
	//	reached    a state that shows the bounds to be large enough was found
	//	expected   false, as it is known to be
	//	violated   false
	//	missing    a state or a counterexample that had to be found was not
	//	unchecked  the search ended first
	Verdict        string          `json:"verdict"`
	Counterexample *Counterexample `json:"counterexample,omitempty"`
}

// A Counterexample is a run that refutes a property in the fewest Steps.
type Counterexample struct {
	Steps []string `json:"steps"`
	State string   `json:"state"` // after Steps
	// Forever marks a run that goes on without end after Steps. It repeats Loop,
	// or stays in State if that is empty.
	Forever bool     `json:"forever"`
	Loop    []string `json:"loop,omitempty"`
}

// CheckModels returns the models that opts selects, with their names, summaries
// and bounds, and searches none. It fails if Check would reject opts.
func CheckModels(opts CheckOptions) ([]CheckedModel, error) {
	models, _, err := opts.plan()
	return models, err
}

// Check visits every state of each selected model. A counterexample is a result,
// not an error. If ctx ends, Check returns the error and a report in which the
// remaining models are incomplete.
func Check(ctx context.Context, opts CheckOptions) (CheckReport, error) {
	models, checkers, err := opts.plan()
	for i := 0; err == nil && i < len(models); i++ {
		err = models[i].search(ctx, checkers[i], opts)
		checkers[i] = nil // frees the states that it has met before the next search begins
	}
	return CheckReport{Models: models}, err
}

func (o CheckOptions) plan() (models []CheckedModel, checkers []explore.Checker, err error) {
	if min(o.Branches, o.Acceptors, o.Ballots) < 0 {
		return nil, nil, fmt.Errorf("a bound cannot be negative: branches %d, acceptors %d, ballots %d", o.Branches, o.Acceptors, o.Ballots)
	}
	if o.MaxStates < 0 || o.MaxStates > explore.StateLimit {
		return nil, nil, fmt.Errorf("the limit on states must be from 1 to %d, not %d", explore.StateLimit, o.MaxStates)
	}
	entries, err := o.selected()
	if err != nil {
		return nil, nil, err
	}
	for _, e := range entries {
		checker, bounds, err := e.Build(catalog.Size{Branches: o.Branches, Acceptors: o.Acceptors, Ballots: o.Ballots})
		if err != nil {
			return nil, nil, err
		}
		models = append(models, CheckedModel{Name: e.Name, Summary: e.Summary, Bounds: bounds, Properties: []CheckedProperty{}})
		checkers = append(checkers, checker)
	}
	return models, checkers, nil
}

func (o CheckOptions) selected() ([]catalog.Entry, error) {
	if len(o.Models) == 0 {
		return catalog.All(), nil
	}
	var entries []catalog.Entry
	for _, name := range o.Models {
		e, err := catalog.Find(name)
		if err != nil {
			return nil, err
		}
		if !slices.ContainsFunc(entries, func(have catalog.Entry) bool { return have.Name == e.Name }) {
			entries = append(entries, e)
		}
	}
	return entries, nil
}

func (m *CheckedModel) search(ctx context.Context, checker explore.Checker, opts CheckOptions) error {
	limits := explore.Options{MaxStates: cmp.Or(opts.MaxStates, limit.ModelStates)}
	if opts.Progress != nil {
		limits.Progress = func(states int) { opts.Progress(m.Name, states) }
	}
	began := time.Now()
	result, err := checker.Check(ctx, limits)
	m.Seconds = time.Since(began).Round(time.Millisecond).Seconds()
	m.DistinctStates = result.States
	m.Violations = result.Violations()
	m.Complete = err == nil && result.Count(explore.Unchecked) == 0
	for _, f := range result.Findings {
		p := CheckedProperty{Name: f.Property, Verdict: string(f.Verdict)}
		if t := f.Trace; t != nil {
			p.Counterexample = &Counterexample{Steps: append([]string{}, t.Steps...), State: t.State, Forever: t.Forever, Loop: t.Loop}
		}
		m.Properties = append(m.Properties, p)
	}
	if err != nil {
		return fmt.Errorf("checking %s: %w", m.Name, err)
	}
	return nil
}
