package explore

import (
	"context"
	"errors"
	"fmt"
	"slices"
)

// NoPanic names the property that a panic in Model.Next violates.
const NoPanic = "no step panics"

// pollEvery is the number of states between looks at the context.
const pollEvery = 1 << 7

type search[S, A comparable] struct {
	Model[S, A]
	opts     Options
	seen     *store[S]
	findings []Finding // one for each property, then any panic
	open     int       // properties that are still Unchecked
	stopped  bool

	current int // the state being expanded
	from    S
}

// Check searches m. It stops at the first unexpected counterexample or at the
// state limit, and leaves Unchecked whatever it has not judged by then. If ctx
// ends, it returns the result so far with the error.
func (m Model[S, A]) Check(ctx context.Context, opts Options) (Result, error) {
	if opts.MaxStates <= 0 || opts.MaxStates > StateLimit {
		opts.MaxStates = StateLimit
	}
	x := &search[S, A]{Model: m, opts: opts, seen: newStore[S](), open: len(m.Properties)}
	for _, p := range m.Properties {
		if p.Eventually != nil && m.Canonical != nil {
			return Result{}, errors.New("liveness cannot be checked under symmetry")
		}
		x.findings = append(x.findings, Finding{Property: p.Name, Verdict: Unchecked})
	}
	err := x.breadthFirst(ctx)
	if err == nil && !x.stopped {
		err = x.conclude(ctx)
	}
	return Result{States: x.seen.len, Findings: x.findings}, err
}

func (x *search[S, A]) breadthFirst(ctx context.Context) error {
	x.discover(x.canonical(x.Init))
	step := x.step
	for ; x.current < x.seen.len && !x.stopped; x.current++ {
		if err := x.poll(ctx, x.current); err != nil {
			return err
		}
		x.from = x.seen.at(x.current).state
		if cause := x.try(x.from, step); cause != nil {
			trace, _ := x.traceTo(x.current)
			trace.Steps = append(trace.Steps, fmt.Sprint("panic: ", cause))
			x.findings = append(x.findings, Finding{NoPanic, Violated, trace})
			x.stopped = true
		}
	}
	return nil
}

func (x *search[S, A]) poll(ctx context.Context, n int) error {
	if n%pollEvery != 0 {
		return nil
	}
	if x.opts.Progress != nil {
		x.opts.Progress(x.seen.len)
	}
	return ctx.Err()
}

// try calls Next, and returns the value of its panic if there is one.
func (x *search[S, A]) try(s S, step func(A, S)) (cause any) {
	defer func() { cause = recover() }()
	x.Next(s, step)
	return nil
}

func (x *search[S, A]) canonical(s S) S {
	if x.Canonical == nil {
		return s
	}
	return x.Canonical(s)
}

func (x *search[S, A]) step(_ A, t S) {
	if t == x.from || x.stopped {
		return
	}
	for i := range x.Properties {
		if p := &x.Properties[i]; p.Step != nil && !p.Step(x.from, t) && x.findings[i].Verdict == Unchecked {
			trace, s := x.traceTo(x.current)
			x.extend(trace, s, func(t S) bool { return !p.Step(s, t) })
			x.refute(i, trace)
		}
	}
	x.discover(x.canonical(t))
}

func (x *search[S, A]) discover(s S) {
	if !x.seen.add(s, x.current) {
		return
	}
	for i := range x.Properties {
		switch p := &x.Properties[i]; {
		case p.Always != nil && !p.Always(s) && x.findings[i].Verdict == Unchecked:
			trace, _ := x.traceTo(x.seen.len - 1)
			x.refute(i, trace)
		case p.Reaches != nil && x.findings[i].Verdict == Unchecked && p.Reaches(s):
			x.judge(i, Reached, nil)
		}
	}
	x.stopped = x.stopped || x.seen.len > x.opts.MaxStates
}

func (x *search[S, A]) refute(i int, trace *Trace) {
	if x.Properties[i].Fails {
		x.judge(i, Expected, trace)
	} else {
		x.judge(i, Violated, trace)
	}
}

func (x *search[S, A]) judge(i int, v Verdict, trace *Trace) {
	x.findings[i].Verdict, x.findings[i].Trace = v, trace
	x.open--
	x.stopped = x.stopped || x.open == 0 || v == Violated
}

// conclude judges the remaining properties, once every state is known.
func (x *search[S, A]) conclude(ctx context.Context) error {
	for i, p := range x.Properties {
		if x.findings[i].Verdict != Unchecked {
			continue
		}
		var lasso *Trace
		if p.Eventually != nil {
			var err error
			if lasso, err = x.fairLasso(ctx, p); err != nil {
				return err
			}
		}
		switch {
		case lasso != nil:
			x.refute(i, lasso)
		case p.Fails || p.Reaches != nil:
			x.judge(i, Missing, nil)
		default:
			x.judge(i, Holds, nil)
		}
	}
	return nil
}

// traceTo returns a shortest run to state i, and the state in which it ends.
// The run is played again from Init, so that processes keep their names under
// symmetry.
func (x *search[S, A]) traceTo(i int) (*Trace, S) {
	var path []int
	for ; i != 0; i = int(x.seen.at(i).parent) {
		path = append(path, i)
	}
	trace, s := &Trace{State: x.Show(x.Init)}, x.Init
	for _, i := range slices.Backward(path) {
		s = x.extend(trace, s, func(t S) bool { return x.canonical(t) == x.seen.at(i).state })
	}
	return trace, s
}

// extend adds the first step from s to a wanted state, and returns that state.
func (x *search[S, A]) extend(trace *Trace, s S, wanted func(S) bool) S {
	end, words := s, ""
	x.try(s, func(a A, t S) {
		if words == "" && t != s && wanted(t) {
			end, words = t, x.Describe(s, a, t)
		}
	})
	if words == "" {
		words = "a step that cannot be repeated: the model is not deterministic, or not symmetric"
	}
	trace.Steps, trace.State = append(trace.Steps, words), x.Show(end)
	return end
}
