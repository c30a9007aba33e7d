package node

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/internal/core/sweep"
	"github.com/paxoscommit/paxoscommit/internal/node/crashpoint"
	kinds "github.com/paxoscommit/paxoscommit/internal/resource"
	"github.com/paxoscommit/paxoscommit/internal/resource/listing"
	"github.com/paxoscommit/paxoscommit/internal/resource/setup"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// checkEvery is how often a resource's settings are checked while nothing else changes.
const checkEvery = 10 * time.Minute

// A resource is one that the node sweeps. Calls to it run outside the loop and end at
// limit.ResourceCall, so a resource that hangs delays no other.
type resource struct {
	name string
	rm.Resource
	checking atomic.Bool

	// The rest belongs to the loop.
	announced wire.Resource // what peers and applications have been told
	checkedAt time.Time
	track     track
	inquest
}

func newResources(byName map[string]rm.Resource) (resources []*resource) {
	for _, name := range slices.Sorted(maps.Keys(byName)) {
		resources = append(resources, &resource{name: name, Resource: byName[name], announced: wire.Resource{Name: name}})
	}
	return resources
}

func (n *node) resourceNames() (names []string) {
	for _, r := range n.resources {
		names = append(names, r.name)
	}
	return names
}

func (n *node) list(ctx context.Context, l replica.List) {
	call, cancel := context.WithTimeout(ctx, limit.ResourceCall)
	defer cancel()
	began := time.Now()
	result, err := listing.Fetch(call, n.resources[l.Resource].Resource, l.Request)
	if ctx.Err() == nil {
		n.post(event{run: func() { n.listed(ctx, l.Resource, began, result, err) }})
	}
}

// listed takes the result of a listing, on the loop.
func (n *node) listed(ctx context.Context, i int, began time.Time, result sweep.Result, err error) {
	r := n.resources[i]
	if err != nil {
		n.replica.ListFailed(i)
	} else {
		err = n.replica.Listed(i, result)
	}
	if err != nil {
		if r.track.listErr = err; n.notices.due("list " + r.name) {
			n.log.Warn("cannot sweep a resource", "resource", r.name, "error", err)
		}
		return
	}
	reached := r.track.listErr != nil || r.track.listedAt.IsZero() || r.track.listing.History.Run != result.History.Run
	r.track.listed(began, result.Listing)
	n.noteStore(r, result.Listing)
	n.reportForeign(r, result.Listing)
	if reached {
		n.log.Info("reached a resource", "resource", r.name, "store", result.Store.String(), "term", result.History.Term)
	}
	if reached || time.Since(r.checkedAt) > checkEvery {
		r.checkedAt = time.Now()
		n.tasks.Go(func() { n.check(ctx, r) })
	}
}

// check logs what is wrong with the way that a resource is set up.
func (n *node) check(ctx context.Context, r *resource) {
	if r.checking.Swap(true) {
		return
	}
	defer r.checking.Store(false)
	call, cancel := context.WithTimeout(ctx, limit.ResourceCall)
	defer cancel()
	if c, ok := r.Resource.(kinds.Checker); ok {
		if err := c.Check(call); err != nil && call.Err() == nil {
			n.log.Error("a resource is set up wrongly", "resource", r.name, "error", err)
		}
	}
	for _, risk := range setup.Risks(call, r.Resource) {
		n.log.Warn("a resource is set up in a risky way", "resource", r.name, "risk", risk.What, "fix", risk.Fix)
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
	call, cancel := context.WithTimeout(ctx, limit.ResourceCall)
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
