package replica

import (
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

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
		if s.Begin(r.now) {
			r.out.Lists = append(r.out.Lists, i)
		}
	}
}

// Listed takes the listing of a resource.
func (r *Replica) Listed(resource int, l rm.Listing) {
	s := r.sweeps[resource]
	gone := s.Listed(r.now, l, r.decisionToApply)
	r.followed[resource] = slices.DeleteFunc(r.followed[resource], func(f followed) bool { return r.conclude(resource, f) })
	for _, g := range gone {
		r.followGone(resource, g)
	}
	if !r.Serving() {
		return
	}
	for _, t := range r.table.unfinished {
		news := false
		for _, m := range t.Decision.Roster {
			// The name counts too: copies of one server have one store id.
			if m.Resource == r.cfg.Resources[resource] && s.ShowsFinished(t.Tx, m, t.decidedAt) && t.Finish(m.Branch) {
				news, r.out.Vanished = true, append(r.out.Vanished, Vanished{resource, t.Tx, m, wire.Committed})
			}
		}
		if news {
			r.table.note(r.now, t)
			r.sendPeers(finished(t))
		}
	}
}

// ListFailed says that a resource could not be listed.
func (r *Replica) ListFailed(resource int) { r.sweeps[resource].Failed(r.now) }

// Damaged says that so many of a resource's Vanished were not finished as was due.
func (r *Replica) Damaged(resource int, branches uint32) { r.sweeps[resource].Damaged(branches) }

// Done says that an order has been tried.
func (r *Replica) Done(o Order) { r.sweeps[o.Resource].Done(o.XID) }

// decisionToApply answers a sweep that has found a prepared branch, and starts a
// recovery if nobody else will finish it.
func (r *Replica) decisionToApply(id wire.TxID, since time.Duration) wire.Decision {
	if !r.serves(id) {
		return wire.Decision{}
	}
	if r.forgotten(id) {
		return wire.Decision{Outcome: wire.Aborted} // an order for the branch, and no outcome
	}
	t := r.table.load(r.now, id)
	if t.Decision.Outcome != wire.Undecided {
		if r.now < t.applyAt {
			return wire.Decision{}
		}
		return t.Decision
	}
	if r.abandoned(t, since) {
		t.locking = true
		r.want(t, r.rank()*turn)
	}
	return wire.Decision{}
}
