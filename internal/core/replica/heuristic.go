package replica

import (
	"cmp"
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/acceptor"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A commit keeps its roster until every branch has gone, and so shows a rollback by
// hand. An abort keeps nothing. To show a commit by hand, a node follows in memory
// the branches in doubt whose serials it has seen, until they have gone and it knows
// the outcome.

const (
	// maxFollowed bounds the branches followed in one resource. The oldest make way.
	maxFollowed = 4096
	// followPast is how long past its deadline a branch is followed with no recovery
	// in sight: its application has finished it, and told other nodes.
	followPast = time.Minute
)

type followed struct {
	tx wire.TxID
	wire.Member
	since      time.Duration // it had been prepared by then
	term       uint64        // in which it had its serial
	unattended bool          // it went while this node could start no recovery
}

func (r *Replica) follow(resource int, f followed) {
	list := r.followed[resource]
	r.followed[resource] = append(list[max(len(list)+1-maxFollowed, 0):], f)
}

// followRoster is called before an abort replaces the roster that t has accepted.
func (r *Replica) followRoster(t *txn) {
	if t.followed || t.Decision.Outcome != wire.Undecided {
		return
	}
	for _, m := range t.Roster() {
		if i := slices.Index(r.cfg.Resources, m.Resource); i >= 0 && m.Serial != 0 {
			t.followed = true
			term := cmp.Or(origin(&t.Record, m).Term, r.sweeps[i].Last().History.Term)
			r.follow(i, followed{tx: t.Tx, Member: m, since: r.now, term: term})
		}
	}
}

// followGone takes a branch that the last listing has lost. A healthy transaction's
// goes within a moment, with no node at work on it.
func (r *Replica) followGone(resource int, g rm.Gone, term uint64) {
	id := g.XID.Tx
	t, unattended := r.table.byID[id], !r.serves(id)
	if g.Held <= doubtAfter && !unattended && (t == nil || !t.wanted && t.Decision.Outcome == wire.Undecided) {
		return
	}
	f := followed{id, wire.Member{Branch: g.XID.Branch, Store: g.Store, Serial: g.Serial}, 0, term, unattended}
	if !r.conclude(resource, f) {
		r.follow(resource, f)
	}
}

// conclude reports whether f needs following no longer, and if so has its fate compared.
func (r *Replica) conclude(resource int, f followed) bool {
	if !r.serves(f.tx) || !r.sweeps[resource].ShowsFinished(f.tx, f.Member, f.since) {
		return false
	}
	if r.forgotten(f.tx) {
		return true // there is no outcome to compare with
	}
	if term := r.sweeps[resource].Last().History.Term; term != f.term {
		return term > f.term // a promoted standby may have given the serial to another transaction
	}
	t, due := r.table.load(r.now, f.tx), wire.Aborted
	switch i := slices.IndexFunc(t.Decision.Roster, func(m wire.Member) bool { return m.Branch == f.Branch }); {
	case i >= 0 && t.Decision.Roster[i].Serial != 0:
		return true // Listed compares it by the roster
	case i >= 0:
		due = wire.Committed
	case t.Decision.Outcome != wire.Undecided, t.Closed() && len(t.Finished) == 0:
	case t.Closed():
		return true // its application has committed every branch
	default:
		if f.unattended && r.orphaned(f.tx, f.since) {
			r.want(t, r.rank()*turn)
		}
		return !t.wanted && !f.unattended && r.clock.EarliestMs(r.now) > f.tx.DeadlineMs()+followPast.Milliseconds()
	}
	r.out.Vanished = append(r.out.Vanished, Vanished{resource, f.tx, f.Member, due, f.term})
	return true
}

// origin returns where a member of a record's roster was prepared, as far as it knows.
func origin(rec *acceptor.Record, m wire.Member) wire.Origin {
	for _, a := range rec.Accepted {
		if a.Vote.Instance == m.Branch {
			return cmp.Or(m.Origin, a.Vote.Origin)
		}
	}
	return m.Origin
}
