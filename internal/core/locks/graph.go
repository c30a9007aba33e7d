package locks

import (
	"slices"

	"github.com/paxoscommit/paxoscommit/wire"
)

// A Moment orders the beginnings and ends of looks. It is a count and not a time, so a wrong
// clock cannot make a cycle seem confirmed.
type Moment uint64

// A Graph holds the waits that the latest look at each resource has shown.
type Graph struct {
	cluster   wire.Tag
	resources []string
	edges     [][]edge // for each resource
	now       Moment
}

// An edge is a wait that one or more looks in a row have shown.
type edge struct {
	Wait
	resource int
	// It was in force from since to until. Until a second look has shown it, until is earlier.
	since, until Moment
}

// NewGraph returns an empty graph. The branches of other clusters count as mere sessions.
func NewGraph(cluster wire.Tag, resources []string) *Graph {
	return &Graph{cluster: cluster, resources: resources, edges: make([][]edge, len(resources))}
}

// Add appends a resource.
func (g *Graph) Add(resource string) {
	g.resources = append(g.resources, resource)
	g.edges = append(g.edges, nil)
}

// Remove takes a resource out, with its waits. The later ones move down by one index.
func (g *Graph) Remove(resource int) {
	g.resources = slices.Delete(g.resources, resource, resource+1)
	g.edges = slices.Delete(g.edges, resource, resource+1)
	for _, edges := range g.edges[resource:] {
		for i := range edges {
			edges[i].resource--
		}
	}
}

// Now returns a moment that is later than all before it. Take one when a look begins.
func (g *Graph) Now() Moment {
	g.now++
	return g.now
}

// Looked replaces a resource's waits with those of a look that has just ended. Looks at one
// resource must not overlap.
func (g *Graph) Looked(resource int, began Moment, waits []Wait) {
	earlier := make(map[[2]Session]*edge, len(g.edges[resource]))
	for i, e := range g.edges[resource] {
		earlier[[2]Session{e.Waiter, e.Holder}] = &g.edges[resource][i]
	}
	ended := g.Now()
	edges := make([]edge, len(waits))
	for i, w := range waits {
		edges[i] = edge{Wait: w, resource: resource, since: ended, until: began}
		if old := earlier[[2]Session{w.Waiter, w.Holder}]; old != nil {
			edges[i].since = old.since
			edges[i].OneOf = narrow(old.OneOf, w.OneOf)
		}
	}
	g.edges[resource] = edges
}

// narrow returns the candidates that are in both lists, since the holder has been there all along.
func narrow(before, now []Session) (both []Session) {
	if len(before) == 0 {
		return now
	}
	earlier := make(map[Session]bool, len(before))
	for _, s := range before {
		earlier[s] = true
	}
	for _, s := range now {
		if earlier[s] {
			both = append(both, s)
		}
	}
	return both
}

func (g *Graph) party(resource int, s Session) Party {
	if s.XID.Tx.Cluster == g.cluster && s.XID != (wire.XID{}) {
		return Party{Tx: s.XID.Tx}
	}
	if s.Server != "" {
		return Party{Session: s.Name, serial: s.Server + " " + s.Serial}
	}
	return Party{Resource: g.resources[resource], Session: s.Name, serial: s.Serial}
}

// Links returns the waits in a snapshot, by party and without repeats.
func (g *Graph) Links(resource int, s Snapshot) (links []Link) {
	seen := make(map[Link]bool)
	for _, w := range s.Waits {
		holder := w.Holder
		if len(w.OneOf) == 1 {
			holder = w.OneOf[0]
		}
		if l := (Link{g.party(resource, w.Waiter), g.party(resource, holder), g.resources[resource]}); !seen[l] {
			seen[l] = true
			links = append(links, l)
		}
	}
	return links
}

// A Policy says what is known of the transactions beyond their waits.
type Policy interface {
	// Ending reports whether a transaction has been told to abort too lately for a look that
	// began at the given moment to show it. Its waits are then left out.
	Ending(id wire.TxID, lookBegan Moment) bool
	// Doomed reports whether a transaction's unprepared work is lost already, so that ending
	// it costs nothing.
	Doomed(id wire.TxID) bool
}

// Deadlocks returns a victim for each confirmed cycle, and the resources to look at again
// because they are in a cycle that is not confirmed yet.
func (g *Graph) Deadlocks(p Policy) (confirmed []Deadlock, lookAgain []int) {
	all := newKnot(g, p)
	all.tighten()
	if len(all.arcs) == 0 {
		return nil, nil
	}
	// Each wait that had begun by the earliest until was in force at that moment.
	moment := all.arcs[0].until
	for _, a := range all.arcs {
		moment = min(moment, a.until)
	}
	sure := all.without(func(a arc) bool { return a.since > moment })
	for range maxVictims {
		cycle := sure.shortestCycle()
		if cycle == nil {
			break
		}
		victim, found := sure.chooseVictim(cycle, p)
		if found && !visibleToDatabase(cycle) {
			confirmed = append(confirmed, sure.describe(cycle, victim))
		}
		ofVictim := func(a arc) bool { return a.from == cycle[victim].from }
		sure, all = sure.without(ofVictim), all.without(ofVictim)
	}
	return confirmed, all.lagging()
}

// lagging returns the resources whose next look may confirm a cycle, because their last began
// before some wait was first seen. If there is none, cycles are left over, and it returns all.
func (k knot) lagging() (resources []int) {
	var newest Moment
	for _, a := range k.arcs {
		newest = max(newest, a.since)
	}
	lags := func(a arc) bool { return a.until < newest }
	someLag := slices.ContainsFunc(k.arcs, lags)
	for _, a := range k.arcs {
		if (lags(a) || !someLag) && !slices.Contains(resources, a.resource) {
			resources = append(resources, a.resource)
		}
	}
	return resources
}

// maxVictims bounds the work of one call of Deadlocks. The next look finds the other cycles.
const maxVictims = 16
