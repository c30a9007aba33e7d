package replica

import (
	"cmp"
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/acceptor"
	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/leader"
	"github.com/paxoscommit/paxoscommit/wire"
)

// An application votes at a bare majority and tells no node the outcome, so the loss of that
// majority could leave no trace of a transaction. The nodes therefore exchange Notices about each
// one that stays in doubt. They count the votes in those, and every node stores the roster, the
// origins and any outcome that the count has shown, in its record's Heard.
//
// Heard is apart from the acceptor's state. It is no vote and no promise, so the fence does not
// apply to it, it holds no watermark back, and it cannot change an outcome. Nor do the nodes act on
// it: the branches stay with their application for as long as they otherwise would.

const (
	// spreadAfter is how long a record stays open before it is spread. An ordinary commit is
	// closed well before, although its Finished may wait for a heartbeat.
	spreadAfter = 750 * time.Millisecond
	// listedLong is enough for a second routine listing to have shown a branch.
	listedLong = 400 * time.Millisecond
	// noticeEvery is the first pause before a Notice is repeated. It doubles up to remindEvery,
	// since a peer of protocol version 1 never answers.
	noticeEvery = 250 * time.Millisecond
	// maxNoticeBytes bounds the news that one review sends to each peer, and likewise the repeats.
	maxNoticeBytes = 32 << 10
	// A record that is blank or closed stays in memory for retainFor to be spread, as long as the
	// table has fewer than maxRetained. So those never make the node refuse a transaction.
	retainFor   = time.Second
	maxRetained = limit.Open / 10
	// A table that has maxToHear takes no new transaction from a Notice, which leaves room for votes.
	maxToHear = limit.Open / 2
)

// spreading is a node's effort to make one transaction known to its peers.
type spreading struct {
	stayUntil   time.Duration // it stays in memory until then
	listedUntil time.Duration // until then, a branch of it counts as prepared
	exchange    *exchange     // nil until the first Notice, so an ordinary commit has none
}

// A noticeBudget is what the current review has left for Notices to each peer. News has a share of its
// own, so it waits for no repeats, which go on for ever if a peer does not answer.
type noticeBudget struct {
	news, repeats int
	// A transaction is repeated at most once in each lap, and a lap lasts until none is waiting. So the
	// oldest, which a review visits first, cannot starve the others.
	lap int
}

func (b *noticeBudget) renew() {
	if b.repeats > 0 {
		b.lap++
	}
	b.news, b.repeats = maxNoticeBytes, maxNoticeBytes
}

// share returns the bytes that the next Notice of e counts against, or nil if it must wait.
func (b *noticeBudget) share(e *exchange) *int {
	switch isNews := e.pause == 0; {
	case isNews && b.news > 0:
		return &b.news
	case !isNews && b.repeats > 0 && e.lap < b.lap:
		return &b.repeats
	default:
		return nil
	}
}

// An exchange is the Notices about one transaction, in one epoch.
type exchange struct {
	epoch wire.Epoch
	tally leader.Tally // of the votes in the Notices that have arrived

	told     news
	storedBy ballot.Set // the peers that have synced all of told
	alive    ballot.Set // the members that were alive at the last Notice
	sendAt   time.Duration
	pause    time.Duration // zero while the next Notice is news
	lap      int           // of the last Notice
	orphaned bool          // the transaction was an orphan at the last Notice
}

// news sums a record up, so that it changes whenever the peers have something to be told. It is
// taken of every transaction in doubt at every review, so it copies nothing.
type news struct {
	outcome                  wire.Outcome
	branches, origins, votes int
	promise                  ballot.Ballot
}

func newsOf(t *txn) news {
	n := news{
		outcome:  cmp.Or(knownDecision(&t.Record).Outcome, t.Heard.Outcome),
		branches: max(len(t.Roster()), len(t.Heard.Roster)),
		votes:    len(t.Accepted),
		promise:  t.MBal,
	}
	for _, roster := range [...][]wire.Member{t.Decision.Roster, t.Heard.Roster} {
		for _, m := range roster {
			if m.Origin != (wire.Origin{}) {
				n.origins++
			}
		}
	}
	return n
}

// Known returns all that a record says of its transaction: the outcome if that is established, and
// whatever the outcome, the one roster that can have been proposed, with its branches' origins.
func Known(rec *acceptor.Record) wire.Decision {
	votes := acceptor.Record{Accepted: rec.Accepted}
	known, _ := Combine(knownDecision(rec), wire.Decision{Roster: votes.Roster()})
	known, _ = Combine(known, rec.Heard)
	known.Roster = slices.Clone(known.Roster)
	for i, m := range known.Roster {
		known.Roster[i].Origin = origin(rec, m)
	}
	return known
}

// Combine fills in what known lacks from more, and reports whether there was any such thing.
func Combine(known, more wire.Decision) (_ wire.Decision, grew bool) {
	grew = known.Outcome == wire.Undecided && more.Outcome != wire.Undecided
	known.Outcome = cmp.Or(known.Outcome, more.Outcome)
	if len(known.Roster) == 0 {
		known.Roster = more.Roster
		return known, grew || len(more.Roster) > 0
	}
	known.Roster = slices.Clone(known.Roster)
	for i, m := range more.Roster[:min(len(more.Roster), len(known.Roster))] {
		if ours := &known.Roster[i]; ours.Branch == m.Branch && ours.Origin == (wire.Origin{}) && m.Origin != ours.Origin {
			ours.Origin = m.Origin
			grew = true
		}
	}
	return known, grew
}

// retain keeps t in memory for a while, if there is room.
func (r *Replica) retain(t *txn) {
	if len(r.table.order) < maxRetained {
		t.stayUntil = r.now + retainFor
	}
}

// noteHeld takes a branch of t that a sweep has been listing since the given time.
func (r *Replica) noteHeld(t *txn, since time.Duration) {
	if r.now-since >= listedLong {
		t.listedUntil = r.now + retainFor
		r.retain(t)
	}
}

// worthSpreading reports whether a branch of t may have been prepared for longer than is usual.
func (r *Replica) worthSpreading(t *txn) bool {
	switch {
	case r.now < t.listedUntil:
		return true
	case t.Decision.Outcome == wire.Aborted:
		// An abort's record is closed at once, so only the listings show that its branches are gone.
		return r.now < t.stayUntil && r.lacksListing()
	default:
		return t.open() && r.now-t.loadedAt >= spreadAfter
	}
}

// lacksListing reports whether the last attempt to list some resource has failed.
func (r *Replica) lacksListing() bool {
	for i := range r.sweeps {
		if !r.reachable(i) {
			return true
		}
	}
	return false
}

func (r *Replica) exchangeOf(t *txn) *exchange {
	if epoch := r.state.Members.Epoch; t.exchange == nil || t.exchange.epoch != epoch {
		t.exchange = &exchange{epoch: epoch, tally: leader.NewTally(r.nodes)}
	}
	return t.exchange
}

// spread sends a Notice to the live peers that may not have all that this node knows of t.
func (r *Replica) spread(t *txn) {
	// A node that has no vote may never be told of the end, so it goes on until it can close the record,
	// even once it is the only member.
	onlyHeard := t.blank() && t.hasHeard()
	if (r.nodes == 1 && !onlyHeard) || !r.worthSpreading(t) || !r.serves(t.Tx) || r.forgotten(t.Tx) {
		return
	}
	// No exchange begins without a Notice, or spreadEnd would tell the peers of every record that
	// has waited in vain for its turn. Under overload that is nearly every record.
	if t.exchange == nil && r.table.notices.news <= 0 {
		if t.Closed() {
			r.retain(t)
		}
		return
	}
	e := r.exchangeOf(t)
	if t.Closed() && e.storedBy != r.others() {
		r.retain(t) // for a member that comes back
	}
	if r.alive&^e.alive != 0 {
		e.sendAt, e.pause = r.now, 0
	}
	e.alive = r.alive
	if latest := newsOf(t); latest != e.told {
		e.told, e.storedBy, e.sendAt, e.pause = latest, 0, r.now, 0
	}
	to := r.others() & r.alive
	if !onlyHeard {
		to &^= e.storedBy
	}
	share := r.table.notices.share(e)
	if r.now < e.sendAt || share == nil || (to == 0 && !onlyHeard) {
		return
	}
	if onlyHeard {
		r.adoptOrphan(t, e) // also with nobody to ask, since gossip may be wrong
	}
	e.pause = min(max(2*e.pause, noticeEvery), remindEvery)
	e.sendAt, e.lap = r.now+e.pause, r.table.notices.lap
	known := Known(&t.Record)
	m := r.notice(t, known)
	*share -= maxSize(&t.Record) + maxSize(&acceptor.Record{Decision: known})
	// The node's own votes come back to it as a peer's do, and so count only once they are synced.
	r.sendTo(to.With(r.self), 0, m)
}

// spreadEnd tells the peers that a record which was being spread has just been closed, since the
// application tells only those that have its votes. It needs no budget: there is one for each such
// record, and it is not answered. Nor does it force a write, since the votes in it have forced theirs.
func (r *Replica) spreadEnd(t *txn) {
	if t.exchange != nil && len(t.Accepted) > 0 && t.Closed() && r.serves(t.Tx) && !r.forgotten(t.Tx) {
		m := wire.Notice{Report: t.Report(r.state.Members.Epoch), Known: Known(&t.Record), Answers: true}
		r.sendTo(r.others()&r.alive, 0, m)
	}
}

// adoptOrphan recovers a transaction that the node has only heard of, if the peers have not closed it
// since they were last asked. Those that had its votes may be gone.
func (r *Replica) adoptOrphan(t *txn, e *exchange) {
	if e.orphaned {
		r.recoverInTurn(t)
	}
	e.orphaned = r.orphaned(t.Tx, t.loadedAt)
}

// notice returns the node's Notice of t, and has all that it says written before it leaves.
func (r *Replica) notice(t *txn, known wire.Decision) wire.Notice {
	if t.dirty {
		r.table.writeNow(r.now, t)
	}
	return wire.Notice{Report: t.Report(r.state.Members.Epoch), Known: known}
}

func (r *Replica) onNotice(from Party, a ballot.Acceptor, m wire.Notice) {
	if !r.inThisEpoch(from, m.Report.Epoch) {
		return
	}
	t := r.admit(from, m.Report.Tx)
	// A node that is short of disk or memory keeps what is left for votes.
	short := r.discouraging() != 0 || len(r.table.order) > maxToHear
	if t == nil || (short && !t.open() && !t.Closed()) {
		return
	}
	e := r.exchangeOf(t)
	e.tally.Reported(a, m.Report)
	counted := e.tally.Decide()
	heard, _ := Combine(m.Known, counted)
	r.hear(t, heard)
	r.catchUp(t, recordOf(m.Report), counted)
	switch known := Known(&t.Record); {
	case a == r.self:
	case !m.Answers:
		answer := r.notice(t, known)
		answer.Answers = true
		r.send(from, answer)
	default:
		// A closed record takes no more, and needs none.
		_, lacks := Combine(m.Known, known)
		if !lacks || recordOf(m.Report).Closed() {
			e.storedBy = e.storedBy.With(a)
		}
	}
}

// hear stores what is news in a peer's Notice.
func (r *Replica) hear(t *txn, heard wire.Decision) {
	if all, grew := Combine(Known(&t.Record), heard); grew && !t.Closed() {
		t.Heard = all
		r.table.writeNow(r.now, t)
	}
}

// catchUp goes on as after Decided and Finished, once a peer has a decision or has closed its record.
// The transaction has then left its application's hands. What the node has heard may rest on an
// application's Finished, so only a peer's decision or the counted votes make a commit its own decision.
func (r *Replica) catchUp(t *txn, theirs *acceptor.Record, counted wire.Decision) {
	switch {
	case t.Closed():
		return
	case theirs.Decision.Outcome != wire.Undecided:
		r.learn(t, theirs.Decision)
	case !theirs.Closed():
		return
	case len(theirs.Finished) == 0:
		r.learn(t, wire.Decision{Outcome: wire.Aborted}) // its initiator has proposed that
	case counted.Outcome == wire.Committed:
		r.learn(t, counted)
	}
	r.onFinished(wire.Finished{Tx: t.Tx, Branches: theirs.Finished})
}

func recordOf(m wire.Report) *acceptor.Record {
	return &acceptor.Record{Tx: m.Tx, MBal: m.MBal, Accepted: m.Accepted, Decision: m.Decision, Finished: m.Finished}
}
