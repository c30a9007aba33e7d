package replica

import (
	"cmp"
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/acceptor"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A heuristic outcome is a branch that somebody finished by hand, against its
// transaction's outcome. To detect one, the node asks the database what became of the
// branch's serial, and the replica's part is to say which branches to ask about.
//
// A commit's record keeps its roster, with the serials, until every branch has gone. An
// abort's record keeps nothing. So the node follows in memory the branches in doubt whose
// serials it has seen, until they have gone and it knows the outcome.

const (
	// maxFollowed bounds the branches followed in one resource. The oldest make way.
	maxFollowed = 4096
	// followPast is how long after its deadline a branch is followed if no recovery has
	// begun. By then its application must have finished it, and told other nodes.
	followPast = time.Minute
)

// A followed is a branch whose end is yet to be compared with its transaction's outcome.
type followed struct {
	tx wire.TxID
	wire.Member
	since      time.Duration // it had been prepared by then
	term       uint64        // in which it had its serial
	unattended bool          // it went while this node could start no recovery
}

func (r *Replica) follow(resource int, f followed) {
	r.followed[resource] = appendBounded(r.followed[resource], f, maxFollowed)
}

// followRoster is called before an abort replaces the roster that t has accepted.
func (r *Replica) followRoster(t *txn) {
	if t.followed || !t.undecided() {
		return
	}
	for _, m := range t.Roster() {
		if i := r.endpointFor(m); i >= 0 && m.Serial != 0 {
			t.followed = true
			term := cmp.Or(origin(&t.Record, m).Term, r.sweeps[i].Last().History.Term)
			r.follow(i, followed{tx: t.Tx, Member: m, since: r.now, term: term})
		}
	}
}

// followGone takes a branch that was in the previous listing and is not in the last. It
// ignores those of healthy transactions, which go within a moment, with no node at work
// on them.
func (r *Replica) followGone(resource int, g rm.Gone, term uint64) {
	id := g.XID.Tx
	t := r.table.byID[id]
	unattended := !r.serves(id)
	nodeAtWork := t != nil && (t.recovering || !t.undecided())
	if g.Held <= doubtAfter && !unattended && !nodeAtWork {
		return
	}
	branch := wire.Member{Branch: g.XID.Branch, Store: g.Store, Serial: g.Serial}
	f := followed{tx: id, Member: branch, term: term, unattended: unattended}
	if !r.conclude(resource, f) {
		r.follow(resource, f)
	}
}

// conclude reports whether f needs following no longer. If f has gone and the outcome is
// known, it goes into the round's Vanished, for the owner to check.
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
	t := r.table.load(r.now, f.tx)
	i := slices.IndexFunc(t.Decision.Roster, func(m wire.Member) bool { return m.Branch == f.Branch })
	var due wire.Outcome
	switch onRoster := i >= 0; {
	case onRoster && t.Decision.Roster[i].Serial != 0:
		return true // closeFinished reports it, from the roster
	case onRoster:
		due = wire.Committed
	case !t.undecided() || t.givenUp():
		due = wire.Aborted
	case t.Closed():
		return true // its application has committed every branch
	default:
		// The outcome is not known yet, so the branch is followed while one may still come.
		if f.unattended && r.orphaned(f.tx, f.since) {
			r.recoverInTurn(t)
		}
		longPast := r.clock.EarliestMs(r.now) > f.tx.DeadlineMs()+followPast.Milliseconds()
		return longPast && !t.recovering && !f.unattended
	}
	r.out.Vanished = append(r.out.Vanished, Vanished{r.endpoints[resource].id, f.tx, f.Member, due, f.term})
	return true
}

// origin returns where a branch of a record's roster was prepared, as far as the record says.
func origin(rec *acceptor.Record, m wire.Member) wire.Origin {
	for _, a := range rec.Accepted {
		if a.Vote.Instance == m.Branch {
			return cmp.Or(m.Origin, a.Vote.Origin)
		}
	}
	return m.Origin
}
