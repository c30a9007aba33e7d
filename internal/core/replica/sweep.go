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
			r.out.Orders = append(r.out.Orders, Order{i, o})
		}
		if request, due := s.Begin(r.now, r.clock.EarliestMs(r.now)); due {
			r.out.Lists = append(r.out.Lists, List{i, request})
		}
	}
}

// Listed takes the listing of a resource. It refuses one from a server that has been
// superseded, which then counts as failed.
func (r *Replica) Listed(resource int, l sweep.Result) error {
	s, name := r.sweeps[resource], r.cfg.Resources[resource]
	termBefore := s.Last().History.Term
	gone, err := s.Listed(r.now, l, r.latestTerm(name, l.Store), r.decisionToApply)
	if err != nil {
		return err
	}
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

// latestTerm returns the highest term in which a peer has listed a resource's database.
func (r *Replica) latestTerm(name string, database wire.StoreID) (term uint64) {
	for _, resources := range r.listedBy {
		term = max(term, sweep.AnnouncedTerm(resources, name, database))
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
			if t.waitsFor(m, name) && s.Finished(r.now, t.Tx, m, t.decidedAt) && t.Finish(m.Branch) {
				changed = true
				r.out.Vanished = append(r.out.Vanished, Vanished{resource, t.Tx, m, wire.Committed, s.Last().History.Term})
			}
		}
		if changed {
			r.table.writeLater(r.now, t)
			r.sendPeers(finished(t))
		}
	}
}

// ListFailed says that a resource could not be listed.
func (r *Replica) ListFailed(resource int) {
	r.sweeps[resource].Failed(r.now)
	r.noteListing(resource, false)
}

// Damaged says that so many of a resource's Vanished branches had a heuristic outcome.
func (r *Replica) Damaged(resource int, branches uint32) { r.sweeps[resource].Damaged(branches) }

// Done says that an order has been tried.
func (r *Replica) Done(o Order) { r.sweeps[o.Resource].Done(o.XID) }
