package sweep

import (
	"iter"
	"maps"
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	// caseAfter is how long a doubt must last to become a case. Another node may know
	// better, and says so well within that time.
	caseAfter = 2 * time.Second
	// The members are asked about an orphan at every listing until it becomes a held case,
	// and then every recallEvery, in case one that knows has come back.
	recallEvery = 5 * time.Second
	// recallTimeout is how long an orphan waits for a member that does not answer. Nodes of
	// protocol version 1 never do, so a late branch then rolls back as it would under them.
	recallTimeout = 5 * time.Second
	maxRecalls    = 512 // for each listing
)

// unresolved holds the questions that a sweep cannot answer from its listings alone.
type unresolved struct {
	orphans map[wire.TxID]*orphan
	cases   []*pendingCase // in the order of their arrival, which a map would lose
	byCase  map[wire.Case]*pendingCase
	// dismissed holds the transactions that an operator has struck from the last listing.
	dismissed map[wire.TxID]bool
}

// An orphan is a forgotten transaction with a prepared branch. The branch may be a late
// prepare, which must roll back, or a committed one that a failover has brought back. So
// the sweep asks the members what they recall of the transaction.
type orphan struct {
	since time.Duration
	round int // of the last listing that showed it
	// late says that the sweep saw the branches arrive, just before it found the
	// transaction forgotten.
	late     bool
	decision wire.Decision // what the members' answers have established
	override wire.Outcome  // what an operator has ordered

	askAt            time.Duration
	epoch            wire.Epoch // in which answered and absent are counted
	answered, absent ballot.Set
	inconclusive     bool // a majority has answered, and that did not decide it
	allAnswered      bool // every member has answered
}

// A pendingCase is a case that is open, or will be if the doubt lasts for caseAfter.
type pendingCase struct {
	wire.Case
	since    time.Duration
	round    int          // of the last listing that bore it out
	database wire.StoreID // the identity in that listing
	open     bool
}

// carriedOver returns what still holds when the server starts a new run. The cases stay,
// so that a restart does not report them again.
func (d unresolved) carriedOver() unresolved {
	next := unresolved{orphans: make(map[wire.TxID]*orphan), cases: d.cases, byCase: d.byCase}
	if next.byCase == nil {
		next.byCase = make(map[wire.Case]*pendingCase)
	}
	return next
}

// copyCases returns the cases, for another sweep to go on with.
func (d unresolved) copyCases() unresolved {
	next := unresolved{}.carriedOver()
	for _, c := range d.cases {
		own := *c
		next.cases = append(next.cases, &own)
		next.byCase[c.Case] = &own
	}
	return next
}

// prune drops what the listing of the given round did not bear out.
func (d *unresolved) prune(round int) {
	d.dismissed = nil
	maps.DeleteFunc(d.orphans, func(_ wire.TxID, o *orphan) bool { return o.round < round })
	d.drop(func(c *pendingCase) bool { return c.round < round })
}

func (d *unresolved) drop(matches func(*pendingCase) bool) {
	d.cases = slices.DeleteFunc(d.cases, func(c *pendingCase) bool {
		if !matches(c) {
			return false
		}
		delete(d.byCase, c.Case)
		return true
	})
}

// orphanDecision says what to do with the listed branches of a forgotten transaction.
// arrived says that the sweep has just seen them arrive, in the server's current run.
func (s *Sweep) orphanDecision(now time.Duration, tx wire.TxID, arrived bool) wire.Decision {
	o := s.run.orphans[tx]
	if o == nil {
		o = &orphan{since: now, late: arrived}
		s.run.orphans[tx] = o
	}
	o.round = s.round
	timedOut := now-o.since >= recallTimeout
	nobodyRecalls := o.inconclusive || (o.answered == 0 && timedOut)
	switch {
	case o.decision.Outcome != wire.Undecided:
		return o.decision
	case o.override != wire.Undecided:
		return s.overridden(tx, o.override)
	case o.late && nobodyRecalls && s.lastBegun > o.since:
		// A commit is forgotten only after its branches are finished, and within one run of
		// the server no finished branch comes back. This branch arrived in the current run,
		// and a listing that began after it was found forgotten still shows it. So it is no
		// commit's.
		return wire.Decision{Outcome: wire.Aborted}
	}
	asked := o.askAt != 0
	held := asked && !o.late && (o.allAnswered || timedOut)
	if held {
		s.raiseCase(now, wire.Case{Tx: tx, Kind: wire.CaseHeld})
	}
	if now >= o.askAt && len(s.out.Recall) < maxRecalls {
		s.out.Recall = append(s.out.Recall, tx)
		o.askAt = now + 1 // at the next listing, and not again for another branch in this one
		if s.HasCase(wire.Case{Tx: tx, Kind: wire.CaseHeld}) {
			o.askAt = now + recallEvery
		}
	}
	return wire.Decision{}
}

// overridden returns a decision that gives each listed branch of tx the outcome.
func (s *Sweep) overridden(tx wire.TxID, outcome wire.Outcome) wire.Decision {
	d := wire.Decision{Outcome: outcome}
	for _, xid := range s.last.Branches {
		if xid.Tx == tx && outcome == wire.Committed {
			d.Roster = append(d.Roster, wire.Member{Branch: xid.Branch})
		}
	}
	return d
}

// Recalled takes one member's answer about an orphan. members is the size of the
// membership, and the caller has checked that the answer is of its epoch.
func (s *Sweep) Recalled(from ballot.Acceptor, members int, m wire.Recalled) {
	o := s.run.orphans[m.Tx]
	if o == nil || o.decision.Outcome != wire.Undecided {
		return
	}
	if o.epoch != m.Epoch {
		o.epoch, o.answered, o.absent = m.Epoch, 0, 0
	}
	o.answered = o.answered.With(from)
	if m.Absent {
		o.absent = o.absent.With(from)
	}
	o.decision = m.Decision
	if o.decision.Outcome == wire.Undecided && o.absent.IsMajority(members) {
		// This only orders the branch rolled back. It is never reported as an outcome.
		o.decision.Outcome = wire.Aborted
	}
	decided := o.decision.Outcome != wire.Undecided
	o.allAnswered = o.answered == ballot.All(members)
	o.inconclusive = !decided && o.answered.IsMajority(members)
	if decided || (o.late && o.inconclusive) {
		s.Hurry()
	}
}

// raiseCase notes that the last listing bears a case out, and opens the case once that
// has lasted for caseAfter.
func (s *Sweep) raiseCase(now time.Duration, c wire.Case) {
	known := s.run.byCase[c]
	if known == nil {
		known = &pendingCase{Case: c, since: now}
		s.run.byCase[c] = known
		s.run.cases = append(s.run.cases, known)
	}
	known.round = s.round
	known.database = s.last.Store
	if !known.open && now-known.since >= caseAfter {
		known.open = true
		s.out.Opened = append(s.out.Opened, c)
	}
}

// Cases yields the open cases, each with the time at which its doubt began.
func (s *Sweep) Cases() iter.Seq2[wire.Case, time.Duration] {
	return func(yield func(wire.Case, time.Duration) bool) {
		for _, c := range s.run.cases {
			if c.open && c.round == s.round && !yield(c.Case, c.since) {
				return
			}
		}
	}
}

// HasCase reports whether the transaction has an open case of that kind.
func (s *Sweep) HasCase(c wire.Case) bool {
	known := s.run.byCase[c]
	return known != nil && known.open && known.round == s.round
}

// Override takes an operator's word on a transaction, and reports whether that changes
// anything. A held branch is finished with the outcome. If the resource cannot be listed,
// its last listing no longer counts as holding the transaction's branches.
func (s *Sweep) Override(tx wire.TxID, outcome wire.Outcome) (changed bool) {
	o := s.run.orphans[tx]
	if o != nil && o.decision.Outcome == wire.Undecided && s.HasCase(wire.Case{Tx: tx, Kind: wire.CaseHeld}) {
		o.override = outcome
		changed = true
		s.Hurry()
	}
	if s.failed && slices.ContainsFunc(s.last.Branches, func(x wire.XID) bool { return x.Tx == tx }) {
		if s.run.dismissed == nil {
			s.run.dismissed = make(map[wire.TxID]bool)
		}
		s.run.dismissed[tx] = true
		changed = true
	}
	s.run.drop(func(c *pendingCase) bool { return c.Tx == tx && (changed || c.Kind != wire.CaseHeld) })
	return changed
}

// Held is rm.Sweep's, without what an operator has dismissed.
func (s *Sweep) Held() iter.Seq2[wire.XID, time.Duration] {
	return func(yield func(wire.XID, time.Duration) bool) {
		for xid, held := range s.Sweep.Held() {
			if !s.run.dismissed[xid.Tx] && !yield(xid, held) {
				return
			}
		}
	}
}
