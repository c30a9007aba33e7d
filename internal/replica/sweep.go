package replica

import (
	"time"

	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// doubtAfter is how long a branch may stay prepared before it counts as in doubt.
const doubtAfter = time.Second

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
	s.Listed(r.now, l, r.decisionToApply)
	for _, t := range r.table.order {
		news := false
		for _, m := range t.Decision.Roster {
			// The name counts too: copies of one server have one store id.
			if m.Resource == r.cfg.Resources[resource] && s.ShowsFinished(t.Tx, m, t.decidedAt) && t.Finish(m.Branch) {
				news = true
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

// Done says that an order has been tried.
func (r *Replica) Done(o Order) { r.sweeps[o.Resource].Done(o.XID) }

// decisionToApply answers a sweep that has found a prepared branch, and starts a
// recovery if nobody else will finish it.
func (r *Replica) decisionToApply(id wire.TxID, since time.Duration) wire.Decision {
	t := r.table.load(r.now, id)
	if t.Decision.Outcome != wire.Undecided {
		if r.now < t.applyAt {
			return wire.Decision{}
		}
		return t.Decision
	}
	if givenUp := t.Closed() && len(t.Finished) == 0; givenUp || r.orphaned(id, since) {
		r.want(t, r.rank()*turn)
	}
	return wire.Decision{}
}

// Status describes the resources, and counts the transactions in doubt: those
// that are left to the nodes and not yet finished, and those with a branch that
// has been prepared for over a second.
func (r *Replica) Status() wire.Status {
	var status wire.Status
	doubts := make(map[wire.TxID]bool)
	for _, t := range r.table.order {
		if t.wanted || t.Decision.Outcome == wire.Committed && !t.Closed() {
			doubts[t.Tx] = true
		}
	}
	for i, s := range r.sweeps {
		status.Resources = append(status.Resources, s.Status(r.cfg.Resources[i]))
		for xid, held := range s.Held() {
			if held > doubtAfter || r.orphaned(xid.Tx, r.now-held) {
				doubts[xid.Tx] = true
			}
		}
	}
	status.InDoubt = uint32(len(doubts))
	return status
}
