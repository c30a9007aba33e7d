package branchset

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A PartialRollback names the resources that keep some writes of branches that were
// rolled back. It matches rm.ErrPartialRollback.
type PartialRollback struct {
	Resources []string
	causes    []error // one for each resource
}

func (p *PartialRollback) Error() string {
	parts := make([]string, len(p.Resources))
	for i, name := range p.Resources {
		parts[i] = "in resource " + name + ", " + p.causes[i].Error()
	}
	return strings.Join(parts, "; ")
}

// Unwrap returns what each resource said.
func (p *PartialRollback) Unwrap() []error { return p.causes }

// finish applies the outcome to the branch. A partial rollback counts as acknowledged, since
// nobody could undo more.
func (b *branch) finish(ctx context.Context, outcome wire.Outcome) {
	err := b.work.Finish(ctx, outcome)
	b.acknowledged = err == nil
	if outcome != wire.Aborted {
		return
	}
	if errors.Is(err, rm.ErrPartialRollback) {
		b.acknowledged = true
		b.leftovers = err
	} else if w, ok := b.work.(irreversible); ok {
		b.leftovers = w.Leftovers()
	}
}

// An inspectable branch has to ask its database what a rollback has left, and may get no answer.
type inspectable interface {
	LeftNothing(ctx context.Context) bool
}

// LeftNothing reports, after Apply, whether every rollback is known to have been whole.
func (s *Set) LeftNothing(ctx context.Context) bool {
	return !slices.ContainsFunc(s.branches, func(b *branch) bool {
		w, ok := b.work.(inspectable)
		return b.leftovers != nil || (ok && b.stage != stageHeld && !w.LeftNothing(ctx))
	})
}

// Leftovers returns, after Apply, a *PartialRollback if a rollback left writes behind.
func (s *Set) Leftovers() error {
	var resources []string
	var causes []error
	for _, b := range s.branches {
		if b.leftovers != nil {
			resources = append(resources, b.source.Name())
			causes = append(causes, b.leftovers)
		}
	}
	if resources == nil {
		return nil
	}
	return &PartialRollback{resources, causes}
}
