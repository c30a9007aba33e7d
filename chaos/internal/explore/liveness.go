package explore

import (
	"context"
	"slices"
)

// A run that avoids a goal for ever ends up inside one strongly connected
// component of the states where the goal is false. Under weak fairness it is
// enough to try the run that goes through the whole component: it is fair
// unless some fair action is enabled in every state there and never taken.

// graph is the part of the state graph where a property's goal is false.
type graph[S, A comparable] struct {
	*search[S, A]
	property Property[S, A]
	// For Tarjan's algorithm. Zero means not yet visited, or not yet assigned.
	order, low, component []uint32
	visited               uint32
	stack                 []int
}

type edge[A comparable] struct {
	action   A
	from, to int
}

// fairLasso returns the fair run that starts soonest to avoid p's goal for ever,
// or nil if there is none.
func (x *search[S, A]) fairLasso(ctx context.Context, p Property[S, A]) (*Trace, error) {
	n := x.seen.len
	g := &graph[S, A]{search: x, property: p, order: make([]uint32, n), low: make([]uint32, n), component: make([]uint32, n)}
	entry := n
	for root := 0; root < entry; root++ {
		if g.order[root] != 0 || p.Eventually(x.seen.at(root).state) {
			continue
		}
		err := g.components(ctx, root, func(members []int) {
			if first := slices.Min(members); first < entry && g.fair(members) {
				entry = first
			}
		})
		if err != nil {
			return nil, err
		}
	}
	if entry == n {
		return nil, nil
	}
	trace, _ := x.traceTo(entry)
	trace.Forever = true
	for _, e := range g.loop(entry) {
		trace.Loop = append(trace.Loop, x.Describe(x.seen.at(e.from).state, e.action, x.seen.at(e.to).state))
	}
	return trace, nil
}

// edges returns the steps from state i that a run avoiding the goal may repeat.
func (g *graph[S, A]) edges(i int) []edge[A] {
	var edges []edge[A]
	s, p := g.seen.at(i).state, g.property
	g.Next(s, func(a A, t S) {
		if t != s && (p.Finite == nil || !p.Finite(a)) && !p.Eventually(t) {
			to, _, _ := g.seen.find(t)
			edges = append(edges, edge[A]{a, i, to})
		}
	})
	return edges
}

// inner returns those edges from state i that stay in its component.
func (g *graph[S, A]) inner(i int) []edge[A] {
	return slices.DeleteFunc(g.edges(i), func(e edge[A]) bool { return g.component[e.to] != g.component[i] })
}

// enabled returns the fair actions that can change state i.
func (g *graph[S, A]) enabled(i int) []A {
	var actions []A
	s, fair := g.seen.at(i).state, g.property.Fair
	g.Next(s, func(a A, t S) {
		if t != s && fair != nil && fair(a) {
			actions = append(actions, a)
		}
	})
	return actions
}

// components calls found with each new component that root leads to. It keeps
// its own stack, since paths can be as long as the graph is large.
func (g *graph[S, A]) components(ctx context.Context, root int, found func(members []int)) error {
	type frame struct {
		state, base int
		edges       []edge[A]
	}
	var path []frame
	enter := func(i int) error {
		g.visited++
		g.order[i], g.low[i] = g.visited, g.visited
		path = append(path, frame{i, len(g.stack), g.edges(i)})
		g.stack = append(g.stack, i)
		return g.poll(ctx, int(g.visited))
	}
	err := enter(root)
	for err == nil && len(path) > 0 {
		f := &path[len(path)-1]
		switch {
		case len(f.edges) == 0:
			if g.low[f.state] == g.order[f.state] {
				found(g.pop(f.base))
			}
			path = path[:len(path)-1]
		case g.order[f.edges[0].to] == 0:
			err = enter(f.edges[0].to)
		default:
			if to := f.edges[0].to; g.component[to] == 0 {
				g.low[f.state] = min(g.low[f.state], g.low[to])
			}
			f.edges = f.edges[1:]
		}
	}
	return err
}

// pop makes a component of the stack from base up.
func (g *graph[S, A]) pop(base int) []int {
	members := g.stack[base:]
	g.stack = g.stack[:base]
	for _, i := range members {
		g.component[i] = g.order[members[0]]
	}
	return members
}

// fair reports whether a fair run can stay among a component's members.
func (g *graph[S, A]) fair(members []int) bool {
	owed := g.enabled(members[0])
	if len(members) > 1 {
		for _, i := range members {
			for _, e := range g.inner(i) {
				owed = g.discharge(owed, e)
			}
		}
	}
	return len(owed) == 0
}

// discharge drops from owed the actions that e takes or leaves disabled.
func (g *graph[S, A]) discharge(owed []A, e edge[A]) []A {
	enabled := g.enabled(e.to)
	return slices.DeleteFunc(owed, func(a A) bool { return a == e.action || !slices.Contains(enabled, a) })
}

// loop returns a fair cycle from entry, which is in a fair component.
func (g *graph[S, A]) loop(entry int) []edge[A] {
	var cycle []edge[A]
	at := entry
	for owed := g.enabled(entry); len(owed) > 0; {
		leg := g.walk(at, func(e edge[A]) bool { return len(g.discharge(slices.Clone(owed), e)) < len(owed) })
		last := leg[len(leg)-1]
		cycle, at, owed = append(cycle, leg...), last.to, g.discharge(owed, last)
	}
	if at != entry {
		cycle = append(cycle, g.walk(at, func(e edge[A]) bool { return e.to == entry })...)
	}
	return cycle
}

// walk returns a shortest path inside from's component that ends with a wanted
// edge. There must be one.
func (g *graph[S, A]) walk(from int, wanted func(edge[A]) bool) []edge[A] {
	paths := map[int][]edge[A]{from: nil}
	for queue := []int{from}; ; queue = queue[1:] {
		for _, e := range g.inner(queue[0]) {
			path := append(slices.Clone(paths[e.from]), e)
			if wanted(e) {
				return path
			}
			if _, ok := paths[e.to]; !ok {
				paths[e.to], queue = path, append(queue, e.to)
			}
		}
	}
}
