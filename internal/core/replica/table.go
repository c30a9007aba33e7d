package replica

import (
	"cmp"
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/acceptor"
	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A txn is a transaction in memory: its record, and what the node is doing about it.
type txn struct {
	acceptor.Record
	dirty bool // the record differs from the stored one
	recoveryAttempt
	spreading
	followed bool // its roster's branches are in Replica.followed

	loadedAt  time.Duration // when it came into memory
	decidedAt time.Duration // when this node learned the decision
	applyAt   time.Duration // until then, the node that established the decision finishes the branches
	remindAt  time.Duration // when all peers are next sent Keep
	keepAt    time.Duration // when those that are not in keptBy may next be sent it
	keptBy    ballot.Set    // the peers that have stored the decision, in this epoch
}

func (t *txn) undecided() bool { return t.Decision.Outcome == wire.Undecided }

// givenUp reports whether the record is closed with no branch committed, as an abort's is.
func (t *txn) givenUp() bool { return t.Closed() && len(t.Finished) == 0 }

// waitsFor reports whether a branch of the roster is in the resource, and not known to be finished.
func (t *txn) waitsFor(m wire.Member, resource string) bool {
	return m.Resource == resource && !slices.Contains(t.Finished, m.Branch)
}

// blank reports whether the record holds no promise, vote or decision.
func (t *txn) blank() bool { return t.MBal.IsZero() && len(t.Accepted) == 0 && t.undecided() }

// hasHeard reports whether the record holds anything from a peer's Notice.
func (t *txn) hasHeard() bool { return t.Heard.Outcome != wire.Undecided || len(t.Heard.Roster) > 0 }

// open reports whether the record holds something, and is not closed.
func (t *txn) open() bool { return (!t.blank() || t.hasHeard()) && !t.Closed() }

// idle reports whether t can leave memory: the store has all of it, and nothing
// remains to be done.
func (t *txn) idle(now time.Duration) bool {
	return !t.dirty && !t.recovering && now >= max(t.applyAt, t.stayUntil) && !t.open()
}

// A table holds every transaction that is not closed, and closed ones briefly.
type table struct {
	byID  map[wire.TxID]*txn
	order []*txn // oldest first; ranging over the map would not be repeatable
	votes int    // the votes in all of them; it may be too high until the next review
	store Store
	err   error // a failed read of the store, which Ready returns

	unfinished []*txn // the commits that were unfinished at the last review
	notices    noticeBudget

	dirty   []*txn
	flushAt time.Duration // when dirty must be written
}

func newTable(live []*acceptor.Record, store Store) table {
	tb := table{byID: make(map[wire.TxID]*txn), store: store}
	for _, rec := range live {
		tb.add(0, *rec)
	}
	return tb
}

func (tb *table) add(now time.Duration, rec acceptor.Record) *txn {
	t := &txn{Record: rec, loadedAt: now}
	tb.byID[rec.Tx] = t
	tb.order = append(tb.order, t)
	return t
}

// load returns the transaction, from memory, from the store, or in its initial
// state. A failed read sets err, which voids the round.
func (tb *table) load(now time.Duration, id wire.TxID) *txn {
	if t := tb.byID[id]; t != nil {
		return t
	}
	if rec := tb.stored(id); rec != nil {
		return tb.add(now, *rec)
	}
	return tb.add(now, acceptor.Record{Tx: id})
}

// peek returns a transaction's record without bringing it into memory. It must not be
// modified. A failed read sets err.
func (tb *table) peek(id wire.TxID) *acceptor.Record {
	if t := tb.byID[id]; t != nil {
		return &t.Record
	}
	return cmp.Or(tb.stored(id), &acceptor.Record{Tx: id})
}

// stored returns a closed record from the store, or nil.
func (tb *table) stored(id wire.TxID) *acceptor.Record {
	rec, err := tb.store.Closed(id)
	if err != nil {
		tb.err = err
	}
	return rec
}

// writeNow has t written in this round.
func (tb *table) writeNow(now time.Duration, t *txn) {
	tb.writeLater(now, t)
	tb.flushAt = now
}

// writeLater has t written with the next writeNow, or within flushEvery.
func (tb *table) writeLater(now time.Duration, t *txn) {
	if len(tb.dirty) == 0 {
		tb.flushAt = now + flushEvery
	}
	if !t.dirty {
		t.dirty = true
		tb.dirty = append(tb.dirty, t)
	}
}

// flush appends the records that must be written now.
func (tb *table) flush(now time.Duration, records []*acceptor.Record) []*acceptor.Record {
	if now < tb.flushAt {
		return records
	}
	for _, t := range tb.dirty {
		t.dirty = false
		records = append(records, &t.Record)
	}
	clear(tb.dirty)
	tb.dirty = tb.dirty[:0]
	return records
}

// review drops the idle transactions and visits the others. visit must not load.
func (tb *table) review(now time.Duration, visit func(*txn)) {
	clear(tb.unfinished)
	tb.unfinished = tb.unfinished[:0]
	tb.votes = 0
	tb.notices.renew()
	tb.order = slices.DeleteFunc(tb.order, func(t *txn) bool {
		if t.idle(now) {
			delete(tb.byID, t.Tx)
			return true
		}
		tb.votes += len(t.Accepted)
		visit(t)
		if t.Unfinished() {
			tb.unfinished = append(tb.unfinished, t)
		}
		return false
	})
}
