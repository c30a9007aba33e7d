package node

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/crashpoint"
	"github.com/paxoscommit/paxoscommit/internal/replica"
	kinds "github.com/paxoscommit/paxoscommit/internal/resource"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// resourceTimeout bounds each call to a resource. Calls run outside the loop, so
// a resource that hangs delays no other.
const resourceTimeout = 5 * time.Second

type resource struct {
	name string
	rm.Resource
	reachable bool // only the one listing under way touches it

	store wire.StoreID // as last listed; it belongs to the loop
	role  string       // likewise
	track track
	inquest
}

func newResources(byName map[string]rm.Resource) (resources []*resource) {
	for _, name := range slices.Sorted(maps.Keys(byName)) {
		resources = append(resources, &resource{name: name, Resource: byName[name]})
	}
	return resources
}

func (n *node) resourceNames() (names []string) {
	for _, r := range n.resources {
		names = append(names, r.name)
	}
	return names
}

func (n *node) list(ctx context.Context, i int) {
	r := n.resources[i]
	call, cancel := context.WithTimeout(ctx, resourceTimeout)
	defer cancel()
	began := time.Now()
	listing, err := r.List(call)
	wasReachable := r.reachable
	if r.reachable = err == nil; err != nil {
		if ctx.Err() == nil && n.notices.due("list "+r.name) {
			n.log.Warn("cannot sweep a resource", "resource", r.name, "error", err)
		}
		n.post(event{run: func() {
			n.replica.ListFailed(i)
			r.track.listErr = err
		}})
		return
	}
	n.post(event{run: func() {
		n.replica.Listed(i, listing)
		n.noteStore(r, listing.Store, listing.Role)
		r.track.listed(began, listing)
	}})
	n.reportForeign(r, listing)
	if !wasReachable {
		n.log.Info("reached a resource", "resource", r.name, "store", listing.Store.String())
		if c, ok := r.Resource.(kinds.Checker); ok {
			if err := c.Check(call); err != nil && ctx.Err() == nil {
				n.log.Error("a resource is set up wrongly", "resource", r.name, "error", err)
			}
		}
	}
}

// reportForeign names a branch that has stayed prepared past its deadline under
// another tag: most likely one of this cluster's predecessor.
func (n *node) reportForeign(r *resource, l rm.Listing) {
	members, nowMs := n.view.Load().members, n.wallMs(time.Now())
	i := slices.IndexFunc(l.Branches, func(x wire.XID) bool { return x.Tx.Cluster != members.Cluster && x.Tx.DeadlineMs() < nowMs })
	if i >= 0 && n.notices.due("foreign "+r.name) {
		n.log.Warn("a resource holds a prepared branch of another cluster, which this one leaves alone",
			"resource", r.name, "xid", l.Branches[i].String())
	}
}

func (n *node) finish(ctx context.Context, o replica.Order) {
	r := n.resources[o.Resource]
	call, cancel := context.WithTimeout(ctx, resourceTimeout)
	defer cancel()
	span := n.traces.Finish(call, r.name, o.XID, o.Outcome)
	err := r.Finish(call, o.XID, o.Outcome)
	span.End(err)
	log := n.log.With("resource", r.name, "xid", o.XID.String(), "outcome", o.Outcome.String())
	switch {
	case err == nil:
		log.Info("finished a branch")
		crashpoint.Reach(crashpoint.AfterFinish)
	case errors.Is(err, rm.ErrNotPrepared), errors.Is(err, rm.ErrBusy), ctx.Err() != nil:
		// Somebody else was quicker. The next listing tells.
	default:
		if n.notices.due("finish " + r.name) {
			log.Warn("cannot finish a branch, and will keep trying", "error", err)
		}
		n.post(event{run: func() { r.track.finishErr, r.track.stuck = err, o.XID }})
	}
	n.post(event{run: func() { n.replica.Done(o) }})
}
