package replica

import (
	"slices"

	"github.com/paxoscommit/paxoscommit/acceptor"
	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A Scope is what an application with a credential of its own is confined to.
//
// A transaction is inside the scope if the application began it, if it has joined it with a branch
// in one of its resources, or if the whole roster is in those resources. The owner passes each of
// the application's messages through Permits before Step. To the protocol, a message that is not
// permitted is one that was lost.
type Scope interface {
	Owns(wire.Incarnation) bool
	May(resource string) bool
}

func began(s Scope, id wire.TxID) bool { return id.Caller == wire.CallerSDK && s.Owns(id.Initiator) }

func joined(branch wire.Instance) bool { return branch >= limit.FirstJoinedBranch }

// InScope reports whether a transaction's id or its roster, which may be unknown, shows that it is
// inside a scope.
func InScope(s Scope, id wire.TxID, roster []wire.Member) bool {
	outside := func(m wire.Member) bool { return !s.May(m.Resource) }
	ownJoin := func(m wire.Member) bool { return joined(m.Branch) && s.May(m.Resource) }
	allInside := len(roster) > 0 && !slices.ContainsFunc(roster, outside)
	return began(s, id) || allInside || slices.ContainsFunc(roster, ownJoin)
}

// proposedRoster is Record.Roster, but also finds that of an abort whose vote for it remains.
func proposedRoster(rec *acceptor.Record) []wire.Member {
	if roster := rec.Roster(); roster != nil {
		return roster
	}
	return (&acceptor.Record{Accepted: rec.Accepted}).Roster()
}

// joinedIn returns the transactions that the sweeps show to have a joined branch in a scope's
// resources. That is all the evidence there is of a join until its roster comes.
func (r *Replica) joinedIn(s Scope) map[wire.TxID]bool {
	ids := make(map[wire.TxID]bool)
	for i, sweep := range r.sweeps {
		if !s.May(r.cfg.Resources[i]) {
			continue
		}
		for xid := range sweep.Held() {
			if joined(xid.Branch) {
				ids[xid.Tx] = true
			}
		}
	}
	return ids
}

// DoubtsIn returns those of Doubts that are inside a scope.
func (r *Replica) DoubtsIn(s Scope) []Doubt {
	joins := r.joinedIn(s)
	return slices.DeleteFunc(r.Doubts(), func(d Doubt) bool {
		return !joins[d.Tx] && !InScope(s, d.Tx, proposedRoster(r.table.peek(d.Tx)))
	})
}

// Shows reports whether an application may be shown a transaction. One that has ended and left no
// roster cannot be told from its own, and there is nothing to show of it but the outcome.
func (r *Replica) Shows(s Scope, id wire.TxID) bool {
	rec := r.table.peek(id)
	roster := proposedRoster(rec)
	ended := roster == nil && (rec.Closed() || r.forgotten(id))
	return ended || InScope(s, id, roster) || r.joinedIn(s)[id]
}

// Permits reports whether an application may send a message. If it may not, the replica has
// answered where the protocol has an answer.
func (r *Replica) Permits(s Scope, from Party, m wire.Message) bool {
	switch m := m.(type) {
	case wire.Heartbeat, wire.Query:
		// A keeper must learn the outcome of any branch that it finds, and a joiner that of a
		// transaction with no roster yet. So whoever has an id may ask about it.
		return true
	case wire.Phase2a:
		return r.refuseUnless(r.mayCast(s, m), from, m.Tx)
	case wire.Recover:
		return r.refuseUnless(r.mayRecover(s, from, m.Tx), from, m.Tx)
	case wire.Finished:
		return r.mayReport(s, m)
	case wire.Unfinished:
		return s.May(m.Resource)
	case wire.Recall:
		return s.May(m.Resource)
	case wire.Swept:
		return s.May(m.Resource)
	default:
		return false
	}
}

func (r *Replica) refuseUnless(permitted bool, to Party, id wire.TxID) bool {
	if !permitted {
		r.send(to, wire.Refused{Tx: id, Reason: wire.RefusedScope})
	}
	return permitted
}

// mayCast lets an application vote only for branches of its own. In another's transaction those are
// joined branches, which only ever vote prepared.
func (r *Replica) mayCast(s Scope, m wire.Phase2a) bool {
	var roster []wire.Member
	if t := r.table.byID[m.Tx]; t != nil {
		roster = t.Roster()
	}
	for _, v := range m.Votes {
		if v.Roster != nil {
			roster = v.Roster
		}
		if !began(s, m.Tx) && (!joined(v.Instance) || v.Value != wire.ValuePrepared) {
			return false
		}
	}
	for _, b := range roster {
		voted := slices.ContainsFunc(m.Votes, func(v wire.Vote) bool { return v.Instance == b.Branch })
		claimed := voted || (began(s, m.Tx) && !joined(b.Branch))
		if claimed && !s.May(b.Resource) {
			return false
		}
	}
	return true
}

// mayRecover also permits a request that can abort nothing that the nodes would not: the transaction
// is decided, or they are free to take it over anyway.
func (r *Replica) mayRecover(s Scope, from Party, id wire.TxID) bool {
	rec := r.table.peek(id)
	decided := knownDecision(rec).Outcome != wire.Undecided
	if decided || InScope(s, id, rec.Roster()) || r.orphaned(id, r.now) {
		return true
	}
	// No sweep shows the branch of a service that has joined in a resource that it keeps itself.
	if t := r.table.byID[id]; t != nil && slices.Contains(t.waiters, from) {
		return true
	}
	if r.budget.searches == 0 {
		return false
	}
	r.budget.searches--
	return r.joinedIn(s)[id]
}

// mayReport guards Finished, which lets the nodes forget a commit and is itself evidence of one.
// So of a branch that is not its own, a keeper is believed only once the commit is known.
func (r *Replica) mayReport(s Scope, m wire.Finished) bool {
	t := r.table.byID[m.Tx]
	if t == nil {
		return true // Step ignores it
	}
	return !slices.ContainsFunc(t.Roster(), func(b wire.Member) bool {
		believed := began(s, m.Tx) || joined(b.Branch) || t.Decision.Outcome == wire.Committed
		return slices.Contains(m.Branches, b.Branch) && (!believed || !s.May(b.Resource))
	})
}
