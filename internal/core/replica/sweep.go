package replica

import (
	"slices"

	"github.com/paxoscommit/paxoscommit/internal/core/sweep"
	"github.com/paxoscommit/paxoscommit/wire"
)

// hurrySweeps has every resource listed soon, because there may be a branch to finish.
func (r *Replica) hurrySweeps() {
	for _, s := range r.sweeps {
		s.Hurry()
	}
}

func (r *Replica) runSweeps() {
	for i, s := range r.sweeps {
		for o, ok := s.Next(); ok; o, ok = s.Next() {
			r.out.Orders = append(r.out.Orders, Order{r.endpoints[i].id, o})
		}
		if request, due := s.Begin(r.now, r.clock.EarliestMs(r.now)); due {
			r.endpoints[i].listingAt = r.now
			r.out.Lists = append(r.out.Lists, List{r.endpoints[i].id, request})
		}
	}
}

// Listed takes the listing of an endpoint. It refuses one from a server that has been
// superseded, which then counts as failed.
func (r *Replica) Listed(id int, l sweep.Result) error {
	resource := r.indexOf(id)
	if resource < 0 {
		return nil
	}
	e, s, name := &r.endpoints[resource], r.sweeps[resource], r.cfg.Resources[resource]
	e.triedAt = e.listingAt
	if err := r.checkReplaced(resource, l.Listing); err != nil {
		s.Failed(r.now)
		return err
	}
	latestTerm := r.latestTerm(name, l.Store)
	if !e.listed && l.History.Term >= latestTerm {
		r.inherit(resource, l.Listing)
	}
	termBefore := s.Last().History.Term
	gone, err := s.Listed(r.now, l, latestTerm, r.decisionToApply)
	if err != nil {
		return err
	}
	r.noteListed(resource)
	r.noteListing(resource, true)
	r.followed[resource] = slices.DeleteFunc(r.followed[resource], func(f followed) bool { return r.conclude(resource, f) })
	for _, g := range gone {
		r.followGone(resource, g, termBefore)
	}
	if r.Serving() {
		r.closeFinished(resource)
	}
	found := s.Drain()
	for _, id := range found.Recall {
		r.sendAcceptors(wire.Recall{Tx: id, Resource: name})
	}
	for _, c := range found.Opened {
		r.out.Cases = append(r.out.Cases, Case{name, c})
		if c.Kind == wire.CaseLost {
			s.Damaged(1)
		}
	}
	if found.Failover.Store != 0 {
		r.audits[resource] = audit{replaced: found.Failover, startAt: r.now + auditAfter}
	}
	return nil
}

// latestTerm returns the highest term in which a peer, or any endpoint here, has listed a
// resource's database.
func (r *Replica) latestTerm(name string, database wire.StoreID) (term uint64) {
	for _, resources := range r.listedBy {
		term = max(term, sweep.AnnouncedTerm(resources, name, database))
	}
	for i := range r.endpointsOf(name) {
		term = max(term, r.sweeps[i].Term(database))
	}
	return term
}

// closeFinished notes the branches of commits that a resource's last listing shows finished.
func (r *Replica) closeFinished(resource int) {
	s, name := r.sweeps[resource], r.cfg.Resources[resource]
	for _, t := range r.table.unfinished {
		changed := false
		for _, m := range t.Decision.Roster {
			// The resource's name must match too, since clones of a server share its identity.
			if t.waitsFor(m, name) && r.copiesAgree(resource, t, m) && s.Finished(r.now, t.Tx, m, t.decidedAt) && t.Finish(m.Branch) {
				changed = true
				r.out.Vanished = append(r.out.Vanished, Vanished{r.endpoints[resource].id, t.Tx, m, wire.Committed, s.Last().History.Term})
			}
		}
		if changed {
			r.table.writeLater(r.now, t)
			r.sendPeers(finished(t))
		}
	}
}

// ListFailed says that an endpoint could not be listed.
func (r *Replica) ListFailed(id int) {
	if i := r.indexOf(id); i >= 0 {
		r.endpoints[i].triedAt = r.endpoints[i].listingAt
		r.sweeps[i].Failed(r.now)
		r.noteListing(i, false)
	}
}

// Damaged says that so many of a resource's Vanished branches had a heuristic outcome.
func (r *Replica) Damaged(resource string, branches uint32) {
	if i := slices.Index(r.cfg.Resources, resource); i >= 0 {
		r.sweeps[i].Damaged(branches)
	}
}

// Done says that an order has been tried.
func (r *Replica) Done(o Order) {
	if i := r.indexOf(o.Resource); i >= 0 {
		r.sweeps[i].Done(o.XID)
	}
}
