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
	// The members are asked about an orphan at every listing until it is held, and then
	// every recallEvery, in case one that knows has come back.
	recallEvery = 5 * time.Second
	// recallTimeout is how long an orphan waits for a member that does not answer. Nodes of
	// protocol version 1 never do, so a late branch then rolls back as it would under them.
	recallTimeout = 5 * time.Second
	maxRecalls    = 512 // for each listing
)

// A docket holds what a sweep cannot settle from its listings alone.
type docket struct {
	orphans   map[wire.TxID]*orphan
	suspects  []*suspect // in the order of their arrival, which a map would lose
	byCase    map[wire.Case]*suspect
	dismissed map[wire.TxID]bool // from the last listing, by an operator
}

// An orphan is a forgotten transaction with a prepared branch.
type orphan struct {
	since    time.Duration
	round    int  // of the last listing that showed it
	late     bool // the sweep saw its branches arrive, just before it found them forgotten
	decision wire.Decision
	override wire.Outcome

	askAt            time.Duration
	epoch            wire.Epoch
	answered, absent ballot.Set
	inconclusive     bool // a majority has answered, and that did not settle it
	allAnswered      bool // every member has answered
}

// A suspect is a case that is open, or will be if the doubt lasts.
type suspect struct {
	wire.Case
	since time.Duration
	round int          // of the last listing that bore it out
	store wire.StoreID // of that listing
	open  bool
}

// carriedOver returns what still holds when the server starts a new run. Suspects stay,
// so that a restart does not report them again.
func (d docket) carriedOver() docket {
	next := docket{orphans: make(map[wire.TxID]*orphan), suspects: d.suspects, byCase: d.byCase}
	if next.byCase == nil {
		next.byCase = make(map[wire.Case]*suspect)
	}
	return next
}

// prune drops what the listing of the given round did not bear out.
func (d *docket) prune(round int) {
	d.dismissed = nil
	maps.DeleteFunc(d.orphans, func(_ wire.TxID, o *orphan) bool { return o.round < round })
	d.drop(func(c *suspect) bool { return c.round < round })
}

func (d *docket) drop(matches func(*suspect) bool) {
	d.suspects = slices.DeleteFunc(d.suspects, func(c *suspect) bool {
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
	unopposed := o.inconclusive || o.answered == 0 && now-o.since >= recallTimeout
	switch {
	case o.decision.Outcome != wire.Undecided:
		return o.decision
	case o.override != wire.Undecided:
		return s.overridden(tx, o.override)
	case o.late && unopposed && s.lastBegun > o.since:
		// A commit is forgotten only after its branches are finished. This one was prepared
		// in this run, in which nothing comes back, and is prepared after the forgetting.
		return wire.Decision{Outcome: wire.Aborted}
	}
	asked := o.askAt != 0
	held := asked && !o.late && (o.allAnswered || now-o.since >= recallTimeout)
	if held {
		s.suspect(now, wire.Case{Tx: tx, Kind: wire.CaseHeld})
	}
	if now >= o.askAt && len(s.out.Recall) < maxRecalls {
		s.out.Recall, o.askAt = append(s.out.Recall, tx), now+1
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

// Recalled takes an answer from one of so many members, which the caller has checked to
// be of their epoch.
func (s *Sweep) Recalled(from ballot.Acceptor, members int, m wire.Recalled) {
	o := s.run.orphans[m.Tx]
	if o == nil || o.decision.Outcome != wire.Undecided {
		return
	}
	if o.epoch != m.Epoch {
		o.epoch, o.answered, o.absent = m.Epoch, 0, 0
	}
	if o.answered = o.answered.With(from); m.Absent {
		o.absent = o.absent.With(from)
	}
	if o.decision = m.Decision; o.absent.IsMajority(members) && m.Decision.Outcome == wire.Undecided {
		o.decision.Outcome = wire.Aborted // an order for the branch, and no outcome
	}
	o.allAnswered = o.answered == ballot.All(members)
	settled := o.decision.Outcome != wire.Undecided
	if o.inconclusive = !settled && o.answered.IsMajority(members); settled || o.late && o.inconclusive {
		s.Hurry()
	}
}

func (s *Sweep) suspect(now time.Duration, c wire.Case) {
	known := s.run.byCase[c]
	if known == nil {
		known = &suspect{Case: c, since: now}
		s.run.byCase[c], s.run.suspects = known, append(s.run.suspects, known)
	}
	known.round, known.store = s.round, s.last.Store
	if !known.open && now-known.since >= caseAfter {
		known.open, s.out.Opened = true, append(s.out.Opened, c)
	}
}

// Cases yields the open cases, each with the time at which its doubt began.
func (s *Sweep) Cases() iter.Seq2[wire.Case, time.Duration] {
	return func(yield func(wire.Case, time.Duration) bool) {
		for _, c := range s.run.suspects {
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
	if o := s.run.orphans[tx]; s.HasCase(wire.Case{Tx: tx, Kind: wire.CaseHeld}) && o != nil && o.decision.Outcome == wire.Undecided {
		o.override, changed = outcome, true
		s.Hurry()
	}
	if s.failed && slices.ContainsFunc(s.last.Branches, func(x wire.XID) bool { return x.Tx == tx }) {
		if s.run.dismissed == nil {
			s.run.dismissed = make(map[wire.TxID]bool)
		}
		s.run.dismissed[tx], changed = true, true
	}
	s.run.drop(func(c *suspect) bool { return c.Tx == tx && (changed || c.Kind != wire.CaseHeld) })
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
