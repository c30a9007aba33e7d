package locks

import (
	"cmp"
	"slices"
)

// A knot is a part of the graph, with the parties numbered.
type knot struct {
	graph   *Graph
	parties []Party
	arcs    []arc
}

// An arc is an edge between numbered parties. One of to has the lock.
type arc struct {
	*edge
	from int
	to   []int
}

func newKnot(g *Graph, p Policy) knot {
	k := knot{graph: g}
	numbers := make(map[Party]int)
	number := func(party Party) int {
		n, known := numbers[party]
		if !known {
			n = len(k.parties)
			numbers[party] = n
			k.parties = append(k.parties, party)
		}
		return n
	}
	for resource, edges := range g.edges {
		for i, e := range edges {
			waiter := g.party(resource, e.Waiter)
			if waiter.IsTx() && p.Ending(waiter.Tx, e.until) {
				continue
			}
			a := arc{edge: &edges[i], from: number(waiter)}
			for _, holder := range e.holders() {
				a.to = append(a.to, number(g.party(resource, holder)))
			}
			k.arcs = append(k.arcs, a)
		}
	}
	return k
}

// without returns what is still deadlocked if some waits are gone.
func (k knot) without(gone func(arc) bool) knot {
	k.arcs = slices.DeleteFunc(slices.Clone(k.arcs), gone)
	k.tighten()
	return k
}

// tighten leaves only the waits that can never end, of parties that such a wait is for. A wait
// can end if any party that may have the lock waits for nothing itself. Dropping it may leave
// its own party with nothing to wait for, and so on.
func (k *knot) tighten() {
	for {
		waits, awaited := make([]bool, len(k.parties)), make([]bool, len(k.parties))
		for _, a := range k.arcs {
			waits[a.from] = true
			for _, to := range a.to {
				awaited[to] = true
			}
		}
		before := len(k.arcs)
		k.arcs = slices.DeleteFunc(k.arcs, func(a arc) bool {
			return !awaited[a.from] || slices.ContainsFunc(a.to, func(to int) bool { return !waits[to] })
		})
		if len(k.arcs) == before {
			return
		}
	}
}

// A step is one wait of a cycle.
type step struct {
	from, to int
	*edge
}

// visibleToDatabase reports whether a cycle is one of sessions in a single database. That database
// breaks it, with the error that the application may be written to expect.
func visibleToDatabase(cycle []step) bool {
	for i, s := range cycle {
		if next := cycle[(i+1)%len(cycle)]; s.resource != next.resource || s.Holder != next.Waiter {
			return false
		}
	}
	return true
}

// maxSearches bounds the parties that shortestCycle starts from, once it has found any cycle.
const maxSearches = 32

// shortestCycle returns nil if the knot is empty. A longer cycle may pass through a party that
// only queues for a lock, and whose abort would leave the shorter one in place.
func (k knot) shortestCycle() (shortest []step) {
	next := make([][]step, len(k.parties))
	for _, a := range k.arcs {
		for _, to := range a.to {
			next[a.from] = append(next[a.from], step{a.from, to, a.edge})
		}
	}
	searches := 0
	for start := range next {
		if len(next[start]) == 0 {
			continue
		}
		if cycle := cycleThrough(start, next); cycle != nil && (shortest == nil || len(cycle) < len(shortest)) {
			shortest = cycle
		}
		// A cycle of two has no room for a bystander.
		if searches++; shortest != nil && (len(shortest) <= 2 || searches >= maxSearches) {
			break
		}
	}
	return shortest
}

// cycleThrough searches breadth first for the shortest way from start back to it.
func cycleThrough(start int, next [][]step) (cycle []step) {
	reachedBy := make(map[int]step)
	for queue := []int{start}; len(queue) > 0; queue = queue[1:] {
		for _, s := range next[queue[0]] {
			if s.to == start {
				for cycle = append(cycle, s); s.from != start; cycle = append(cycle, s) {
					s = reachedBy[s.from]
				}
				slices.Reverse(cycle)
				return cycle
			}
			if _, reached := reachedBy[s.to]; !reached {
				reachedBy[s.to] = s
				queue = append(queue, s.to)
			}
		}
	}
	return nil
}

// chooseVictim returns the step of a doomed transaction, or else of the youngest, which has
// done the least work. Every node that sees the cycle chooses the same one.
func (k knot) chooseVictim(cycle []step, p Policy) (victim int, found bool) {
	for i, s := range cycle {
		party := k.parties[s.from]
		if !party.IsTx() {
			continue
		}
		if p.Doomed(party.Tx) {
			return i, true
		}
		a, b := party.Tx, k.parties[cycle[victim].from].Tx
		younger := cmp.Or(cmp.Compare(a.StartMs, b.StartMs), cmp.Compare(a.Initiator, b.Initiator), cmp.Compare(a.Counter, b.Counter)) > 0
		if !found || younger {
			victim, found = i, true
		}
	}
	return victim, found
}

func (k knot) describe(cycle []step, victim int) Deadlock {
	d := Deadlock{Victim: k.parties[cycle[victim].from].Tx}
	for i := range min(len(cycle), maxCycle) {
		s := cycle[(victim+i)%len(cycle)]
		d.Cycle = append(d.Cycle, Link{k.parties[s.from], k.parties[s.to], k.graph.resources[s.resource]})
	}
	return d
}
