// Package catalog names the models that the checker knows, with their bounds.
package catalog

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/paxoscommit/paxoscommit/chaos/internal/explore"
)

// Size is how large a model is. A model has only some of the dimensions.
type Size struct {
	Branches  int // resource managers, or participants
	Acceptors int
	Ballots   int // ballot 0 included
}

// An Entry is a named model.
type Entry struct {
	Name    string
	Summary string

	// A dimension that the model lacks is zero in all three.
	usual, least, most Size
	build              func(Size) (explore.Checker, error)
	conditions         string // what else bounds it
}

// All returns every model, in the order in which they are checked.
func All() []Entry {
	return slices.Concat(published(), production(), lifetimes(), unguarded(), twoPhaseCommit())
}

// Find returns the model with the given name, in any case.
func Find(name string) (Entry, error) {
	var names []string
	for _, e := range All() {
		if strings.EqualFold(e.Name, name) {
			return e, nil
		}
		names = append(names, e.Name)
	}
	return Entry{}, fmt.Errorf("no model is named %q; the models are %s", name, strings.Join(names, ", "))
}

// Build returns the model at the size asked for, and its bounds in words. A
// dimension that is zero in asked keeps its usual value, and one that the model
// lacks is ignored.
func (e Entry) Build(asked Size) (model explore.Checker, bounds string, err error) {
	size := e.usual
	var words []string
	for _, d := range []struct {
		name               string
		value              *int
		asked, least, most int
	}{
		{"branches", &size.Branches, asked.Branches, e.least.Branches, e.most.Branches},
		{"acceptors", &size.Acceptors, asked.Acceptors, e.least.Acceptors, e.most.Acceptors},
		{"ballots", &size.Ballots, asked.Ballots, e.least.Ballots, e.most.Ballots},
	} {
		if *d.value == 0 {
			continue
		}
		*d.value = cmp.Or(d.asked, *d.value)
		if *d.value < d.least || *d.value > d.most {
			return nil, "", fmt.Errorf("%s takes %d to %d %s, not %d", e.Name, d.least, d.most, d.name, *d.value)
		}
		words = append(words, fmt.Sprintf("%s %d", d.name, *d.value))
	}
	if model, err = e.build(size); err != nil {
		return nil, "", fmt.Errorf("%s with %s: %w", e.Name, strings.Join(words, ", "), err)
	}
	if e.conditions != "" {
		words = append(words, e.conditions)
	}
	return model, strings.Join(words, ", "), nil
}
