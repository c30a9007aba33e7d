package doctor

import (
	"fmt"
	"slices"
	"strings"
)

// groups sorts machines by what they have found, so that each thing is said once.
type groups[T comparable] []group[T]

type group[T comparable] struct {
	found T
	by    []string
}

func (g group[T]) who() string { return strings.Join(g.by, ", ") }

func (gs *groups[T]) add(found T, machine string) {
	i := slices.IndexFunc(*gs, func(g group[T]) bool { return g.found == found })
	if i < 0 {
		i = len(*gs)
		*gs = append(*gs, group[T]{found: found})
	}
	(*gs)[i].by = append((*gs)[i].by, machine)
}

func (gs groups[T]) String() string {
	var parts []string
	for _, g := range gs {
		parts = append(parts, fmt.Sprintf("%v on %s", g.found, g.who()))
	}
	return strings.Join(parts, "; ")
}
