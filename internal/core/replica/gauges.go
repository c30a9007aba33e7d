package replica

import (
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/wire"
)

// Gauges are what a node's metrics say of its replica.
type Gauges struct {
	Open      int
	Refusing  wire.Refusal
	Resources []ResourceGauges      // one for each resource
	Elsewhere Backlog               // in resources that the node does not have
	Kept      []wire.ResourceStatus // those of them that have cases
	// ForgettingLag is how far the global watermark is behind where the retention would let it be.
	ForgettingLag time.Duration
}

// ResourceGauges describe one resource.
type ResourceGauges struct {
	wire.ResourceStatus
	Backlog
}

// A Backlog is the branches that have been prepared for over a second, and are not
// known to be finished.
type Backlog struct {
	Branches int
	Oldest   time.Duration
}

func (b *Backlog) add(age time.Duration) {
	if age > doubtAfter {
		b.Branches++
		b.Oldest = max(b.Oldest, age)
	}
}

// Gauges takes, for each endpoint, how long ago it was last listed. Unlike Doubts it
// neither sorts nor allocates for each transaction, so it costs less than a review.
func (r *Replica) Gauges(sinceListed func(id int) time.Duration) Gauges {
	g := Gauges{Open: len(r.table.order), Refusing: r.refusing()}
	g.ForgettingLag = time.Duration(max(r.horizon.ms-r.state.WatermarkMs, 0)) * time.Millisecond
	if r.state.WatermarkMs == 0 {
		g.ForgettingLag = r.now // it has never moved
	}
	g.Resources = make([]ResourceGauges, min(len(r.shown()), limit.Resources))
	byName := make(map[string]*ResourceGauges, len(g.Resources))
	for i, status := range r.resourceStatuses() {
		if i < len(g.Resources) {
			g.Resources[i].ResourceStatus = status
			byName[status.Name] = &g.Resources[i]
		} else {
			g.Kept = append(g.Kept, status)
		}
	}
	if !r.member {
		g.ForgettingLag = 0
		return g
	}
	for _, t := range r.table.unfinished {
		for _, m := range t.Decision.Roster {
			if !r.overdue(t, m) {
				continue
			}
			if b := byName[m.Resource]; b != nil {
				b.add(r.now - t.loadedAt)
			} else {
				g.Elsewhere.add(r.now - t.loadedAt)
			}
		}
	}
	for i, e := range r.endpoints {
		if of := byName[r.cfg.Resources[i]]; of != nil {
			r.addListed(of, i, sinceListed(e.id))
		}
	}
	return g
}

// overdue reports whether a commit has waited for a branch for long enough to count.
func (r *Replica) overdue(t *txn, m wire.Member) bool {
	return t.Unfinished() && r.now-t.loadedAt > doubtAfter && !slices.Contains(t.Finished, m.Branch)
}

// addListed adds the branches of a resource's last listing.
func (r *Replica) addListed(g *ResourceGauges, resource int, sinceListed time.Duration) {
	for xid, held := range r.sweeps[resource].Held() {
		// Any listing catches healthy branches in passing, so these must not age with it.
		if held <= doubtAfter {
			continue
		}
		age, t := held+sinceListed, r.table.byID[xid.Tx]
		counted := t != nil && slices.ContainsFunc(t.Decision.Roster, func(m wire.Member) bool {
			return m.Branch == xid.Branch && m.Resource == g.Name && r.overdue(t, m)
		})
		if counted {
			g.Oldest = max(g.Oldest, age)
		} else {
			g.add(age)
		}
	}
}
