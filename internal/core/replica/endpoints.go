package replica

import (
	"errors"
	"iter"
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/internal/core/sweep"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// An endpoint is one URL of a resource, with a sweep of its own. A resource has several while
// its URL changes, because nothing says that two URLs lead to one database until both have been
// listed. So a listing is only ever credited to the endpoint that it came from.
//
// A new URL is pending until it has been listed, and the old one stays active meanwhile. Then
// the old one retires, as does that of a resource that is removed. retire.go decides when a
// retiring endpoint is dropped.
//
// The owner knows an endpoint by a number that is never used again, so the result of a call
// that outlasts its endpoint is ignored. Those of Config.Resources are numbered by their index.

// MaxEndpoints bounds a node's endpoints. The owner opens no more.
const MaxEndpoints = 2 * limit.Resources

// A Phase is the part that an endpoint has in its resource.
type Phase uint8

// The phases. A resource has at most one endpoint that is Active, and one that is Pending.
const (
	// Active is the endpoint that new transactions use.
	Active Phase = iota
	// Pending takes the place of the active one as soon as it has been listed.
	Pending
	// Retiring takes no new transactions, and is swept for those that it has had.
	Retiring
)

// An Endpoint describes one URL of a resource.
type Endpoint struct {
	ID       int
	Resource string
	Phase    Phase
	// Shown marks the one endpoint of each resource that its status describes: the active one,
	// or else the last that has retired.
	Shown bool
	Hold  Hold // why a retiring endpoint is still there
}

type endpoint struct {
	id    int
	phase Phase
	// listingAt is when the listing under way began, and triedAt when the last one that has
	// ended did. listedAt is the same for the last one that has succeeded, or zero.
	listingAt, triedAt, listedAt time.Duration
	listed                       bool
	retirement
}

// OpenEndpoint adds a resource, or gives it another URL. watched says that it shows its locks.
// It returns the number of the new endpoint.
func (r *Replica) OpenEndpoint(name string, watched bool) int {
	r.dropPending(name)
	phase := Active
	if r.inPhase(name, Active) >= 0 {
		phase = Pending
	}
	r.out.EndpointsChanged = true
	return r.addEndpoint(name, watched, phase)
}

// RemoveResource has a resource take no new transactions. It is swept until it is dropped.
func (r *Replica) RemoveResource(name string) {
	r.dropPending(name)
	if i := r.inPhase(name, Active); i >= 0 {
		r.retire(i)
	}
}

// Endpoints returns the endpoints, oldest first.
func (r *Replica) Endpoints() []Endpoint {
	all := make([]Endpoint, len(r.endpoints))
	for i, e := range r.endpoints {
		all[i] = Endpoint{ID: e.id, Resource: r.cfg.Resources[i], Phase: e.phase, Hold: e.hold}
	}
	for _, i := range r.shown() {
		all[i].Shown = true
	}
	return all
}

func (r *Replica) addEndpoint(name string, able bool, phase Phase) (id int) {
	id = r.nextEndpoint
	r.nextEndpoint++
	r.endpoints = append(r.endpoints, endpoint{id: id, phase: phase})
	r.cfg.Resources = append(r.cfg.Resources, name)
	r.sweeps = append(r.sweeps, sweep.New(r.state.Members.Cluster))
	r.audits = append(r.audits, audit{})
	r.followed = append(r.followed, nil)
	r.locks.resources = append(r.locks.resources, watched{able: able, wanted: able})
	r.locks.graph.Add(name)
	return id
}

// dropEndpoint moves the later endpoints down by one index.
func (r *Replica) dropEndpoint(i int, why Drop) {
	r.out.Dropped = append(r.out.Dropped, Dropped{r.endpoints[i].id, why})
	r.out.EndpointsChanged = true
	r.endpoints = slices.Delete(r.endpoints, i, i+1)
	r.cfg.Resources = slices.Delete(r.cfg.Resources, i, i+1)
	r.sweeps = slices.Delete(r.sweeps, i, i+1)
	r.audits = slices.Delete(r.audits, i, i+1)
	r.followed = slices.Delete(r.followed, i, i+1)
	r.locks.resources = slices.Delete(r.locks.resources, i, i+1)
	r.locks.graph.Remove(i)
}

func (r *Replica) dropPending(name string) {
	if i := r.inPhase(name, Pending); i >= 0 {
		r.dropEndpoint(i, DropUnused)
	}
}

// indexOf returns the index of the endpoint that has the number, or -1 if it has been dropped.
func (r *Replica) indexOf(id int) int {
	i, found := slices.BinarySearchFunc(r.endpoints, id, func(e endpoint, id int) int { return e.id - id })
	if !found {
		return -1
	}
	return i
}

// endpointsOf yields the indexes of a resource's endpoints, newest first.
func (r *Replica) endpointsOf(name string) iter.Seq[int] {
	return func(yield func(int) bool) {
		for i, of := range slices.Backward(r.cfg.Resources) {
			if of == name && !yield(i) {
				return
			}
		}
	}
}

// inPhase returns the index of a resource's newest endpoint in the phase, or -1.
func (r *Replica) inPhase(name string, phase Phase) int {
	for i := range r.endpointsOf(name) {
		if r.endpoints[i].phase == phase {
			return i
		}
	}
	return -1
}

// shown returns the index of one endpoint for each resource; see Endpoint.Shown. An active
// endpoint is newer than any that has retired.
func (r *Replica) shown() (indexes []int) {
	place := make(map[string]int, len(r.endpoints))
	for i, name := range r.cfg.Resources {
		switch at, known := place[name]; {
		case r.endpoints[i].phase == Pending:
		case known:
			indexes[at] = i
		default:
			place[name] = len(indexes)
			indexes = append(indexes, i)
		}
	}
	return indexes
}

// endpointFor returns the index of the newest endpoint that is known to lead to a branch's
// database, or else of the active one, or -1.
func (r *Replica) endpointFor(m wire.Member) int {
	for i := range r.endpointsOf(m.Resource) {
		if r.leadsTo(i, m.Store) {
			return i
		}
	}
	return r.inPhase(m.Resource, Active)
}

// leadsTo reports whether an endpoint's last listing was of the database, or of its successor.
func (r *Replica) leadsTo(i int, database wire.StoreID) bool {
	return r.endpoints[i].listed && sweep.Continues(r.sweeps[i].Last(), database)
}

// reachable reports whether an endpoint's last listing succeeded.
func (r *Replica) reachable(i int) bool { return r.sweeps[i].Status("").Reachable }

// errReplaced is the refusal of a listing from a former primary whose kind counts no terms.
var errReplaced = errors.New("another URL of the resource leads to a server that has taken this one's place: lead the URL to that one. " +
	"If you have gone back to the older one on purpose, restart the nodes one at a time")

// checkReplaced refuses a listing from a server that the active endpoint's has taken over from.
func (r *Replica) checkReplaced(i int, l rm.Listing) error {
	active := r.inPhase(r.cfg.Resources[i], Active)
	if active < 0 || active == i || !r.leadsTo(active, l.Store) {
		return nil
	}
	// After a failover and back, each of two servers counts the other among its ancestors.
	// The newer URL is then believed.
	current := r.sweeps[active].Last().Store
	if current == l.Store || (r.endpoints[i].phase == Pending && sweep.Continues(l, current)) {
		return nil
	}
	return errReplaced
}

// inherit comes before an endpoint's first listing is taken. If another endpoint of the resource
// has been listing the same database, the new sweep goes on from what that one knows.
func (r *Replica) inherit(i int, l rm.Listing) {
	for old := range r.endpointsOf(r.cfg.Resources[i]) {
		if r.endpoints[old].listed && sweep.Continues(l, r.sweeps[old].Last().Store) {
			r.sweeps[i].Inherit(r.sweeps[old])
			return
		}
	}
}

// noteListed records a listing that the sweep has accepted, which makes a pending endpoint active.
func (r *Replica) noteListed(i int) {
	e := &r.endpoints[i]
	e.listed, e.listedAt = true, e.listingAt
	if e.phase == Pending {
		r.retire(r.inPhase(r.cfg.Resources[i], Active))
		e.phase = Active
	}
}

// copiesAgree reports whether every other endpoint of a branch's database lets it count as
// finished too. A copy of a database has its identity, and lacks the branches prepared since.
// So while two URLs may lead to two such servers, neither one's listing is enough.
func (r *Replica) copiesAgree(i int, t *txn, m wire.Member) bool {
	xid := wire.XID{Tx: t.Tx, Branch: m.Branch}
	for other := range r.endpointsOf(m.Resource) {
		s := r.sweeps[other]
		switch {
		case other == i || s.Last().Store != m.Store || s.ShowsFinished(t.Tx, m, t.decidedAt):
		case r.reachable(other):
			return false
		case r.speaksFor(i, other) || r.sweeps[i].Preexisting(xid):
			// This server has had the branch, so it is no copy from before the prepare.
		case !r.gone(other) || r.lastHeld(other, func(held wire.XID) bool { return held == xid }):
			return false
		}
	}
	return true
}
