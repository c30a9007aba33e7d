// Package sweep decides what a resource's listings prove when its server can restart,
// fail over or be restored. Nodes and keepers both run it, around an rm.Sweep. It has no
// goroutine, socket or clock: every now is the owner's monotonic time.
//
// It upholds two rules. A committed branch is finished only if the current primary has
// had it, no longer has it, and the synchronous standbys agree. A prepared branch whose
// transaction is forgotten rolls back only if it cannot be a committed one that has come
// back. Whatever meets neither rule becomes a case for an operator.
package sweep

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	// confirmEvery is how often a sweep that needs no proof still asks the synchronous
	// standbys, so that it notices a stall and the nodes can go on deleting records.
	confirmEvery = 5 * time.Second
	// longestGap is how long the sweep may go without a listing, or a listed branch
	// without a decision, before it no longer knows what has happened meanwhile.
	longestGap = 3 * time.Second
	// maxSerials bounds the serials that one listing asks about, and maxOutcomes the answers
	// that are kept.
	maxSerials  = 32
	maxOutcomes = 1 << 16
	// maxPreexisting is where the branches of earlier listings make way for those of a new one.
	maxPreexisting = 1 << 18
	// maxDatabases bounds the databases whose highest term is remembered.
	maxDatabases = 16
)

// A Request says how to list the resource.
type Request struct {
	// Confirm asks for a listing that the synchronous standbys hold too. Without it a
	// Tentative one will do.
	Confirm bool
	Serials []uint64 // after the listing, the same server is asked what became of these
}

// A Result answers a Request.
type Result struct {
	rm.Listing
	Outcomes map[uint64]wire.Outcome // of the Request's Serials
}

// A SupersededError is the refusal of a listing from a former primary.
type SupersededError struct{ Term, Latest uint64 }

func (e SupersededError) Error() string {
	return fmt.Sprintf("the server is on timeline %d, and one on timeline %d has replaced it: lead the URL to that one. "+
		"If you have gone back to the older one on purpose, restart the nodes one at a time", e.Term, e.Latest)
}

// A Sweep looks after one resource. The owner lists it whenever Begin says so, and
// answers with Listed or Failed. After Listed it calls Finished for each branch of a
// commit that waits for the resource, and then carries out what Drain returns.
type Sweep struct {
	*rm.Sweep
	cluster wire.Tag

	next    Request
	begun   time.Duration // when the listing under way began
	begunMs int64         // the same, in cluster time

	last        rm.Listing // without the branches of other clusters
	lastBegun   time.Duration
	lastBegunMs int64
	lastEnded   time.Duration
	failed      bool                    // a listing has failed since last
	round       int                     // counts the listings that succeeded
	terms       map[wire.StoreID]uint64 // the latest in which each database was listed

	confirmedAt time.Duration
	// No branch that may need a record has a deadline below confirmedMs, by the last
	// listing that was complete and confirmed.
	confirmedMs int64

	rewind rewind
	run    run
	out    Output
}

// A run is what holds for as long as the server neither restarts nor changes.
type run struct {
	// preexisting holds the branches that the sweep did not see arrive. Those are the ones
	// in each listing from the start of the run, or from an interruption, up to the first
	// that was complete.
	preexisting map[wire.XID]bool
	hasBaseline bool // that complete listing has been taken
	outcomes    map[uint64]wire.Outcome
	unresolved
}

// Output is what a Sweep has found since the last Drain.
type Output struct {
	Recall []wire.TxID // to ask every member about; answer with Recalled
	Opened []wire.Case
	// Failover, if its Store is not zero, is the primary that the last listing's server
	// has just been seen to replace.
	Failover rm.Ancestor
}

// A Decider returns a transaction's decision, or that the nodes have forgotten it. It
// is told since when a branch of the transaction has been listed.
type Decider func(tx wire.TxID, since time.Duration) (d wire.Decision, forgotten bool)

// New returns a Sweep that touches only the cluster's transactions.
func New(cluster wire.Tag) *Sweep {
	return &Sweep{Sweep: rm.NewSweep(cluster), cluster: cluster, terms: make(map[wire.StoreID]uint64)}
}

// Begin reports whether to list the resource now, and how. nowMs is the cluster's time.
func (s *Sweep) Begin(now time.Duration, nowMs int64) (Request, bool) {
	if !s.Sweep.Begin(now) {
		return Request{}, false
	}
	s.begun, s.begunMs = now, nowMs
	if s.last.Tentative && (s.confirmedMs == 0 || now-s.confirmedAt >= confirmEvery) {
		s.next.Confirm = true
	}
	return s.next, true
}

// Failed ends a listing that gave no result. The next one repeats its request, with
// fewer serials in case those took too long.
func (s *Sweep) Failed(now time.Duration) {
	s.failed = true
	s.next.Serials = s.next.Serials[:len(s.next.Serials)/2]
	s.Sweep.Failed(now)
}

// Listed ends a listing, as rm.Sweep's does. latestTerm is the highest term that others
// have listed the database in. A listing from an earlier one counts as failed.
func (s *Sweep) Listed(now time.Duration, r Result, latestTerm uint64, decide Decider) ([]rm.Gone, error) {
	if latest := max(latestTerm, s.terms[r.Store]); r.History.Term < latest {
		s.Failed(now)
		return nil, SupersededError{r.History.Term, latest}
	}
	s.take(r)
	s.lastEnded = now
	preexisting := make(map[wire.TxID]bool)
	for _, xid := range s.last.Branches {
		if s.run.preexisting[xid] {
			preexisting[xid.Tx] = true
		}
	}
	gone := s.Sweep.Listed(now, r.Listing, func(tx wire.TxID, since time.Duration) wire.Decision {
		d, forgotten := decide(tx, since)
		if forgotten {
			sawArrive := !preexisting[tx] && now-since <= longestGap
			return s.orphanDecision(now, tx, sawArrive)
		}
		return d
	})
	if r.Complete && !r.Tentative {
		s.confirmedAt = now
		s.confirmedMs = s.oldestNeededMs(s.begunMs)
	}
	return gone, nil
}

// take makes a listing the last one.
func (s *Sweep) take(r Result) {
	interrupted := s.failed || s.begun-s.lastBegun > longestGap
	was, is := s.last.History, r.History
	if r.Store == s.last.Store && is.Term == was.Term && is.Position < was.Position {
		s.rewind = rewind{r.Store, is.Term, is.Position, s.lastBegunMs}
	}
	if s.startsRun(r.Listing, interrupted) {
		s.run = run{preexisting: make(map[wire.XID]bool), outcomes: make(map[uint64]wire.Outcome), unresolved: s.run.carriedOver()}
		if replaced, ok := ancestorOf(r.History, s.last.Store, s.last.History.Term); ok {
			s.out.Failover = replaced
		}
	}
	if len(s.terms) == maxDatabases {
		clear(s.terms)
	}
	s.terms[r.Store] = r.History.Term
	s.failed = false
	s.next = Request{}
	s.lastBegun, s.lastBegunMs = s.begun, s.begunMs
	s.last = r.Listing
	s.last.Branches = slices.DeleteFunc(slices.Clone(r.Branches), func(x wire.XID) bool { return x.Tx.Cluster != s.cluster })
	if interrupted || !s.run.hasBaseline {
		if len(s.run.preexisting) > maxPreexisting {
			clear(s.run.preexisting)
		}
		for _, xid := range s.last.Branches {
			s.run.preexisting[xid] = true
		}
		s.run.hasBaseline = r.Complete
	}
	if len(s.run.outcomes) >= maxOutcomes {
		clear(s.run.outcomes)
	}
	maps.Copy(s.run.outcomes, r.Outcomes)
	s.run.prune(s.round)
	s.round++
}

// startsRun reports whether a finished branch may have come back since the last listing.
func (s *Sweep) startsRun(l rm.Listing, interrupted bool) bool {
	was, is := s.last.History, l.History
	// A server that cannot name its run may have restarted during any interruption.
	if is.Run == 0 && interrupted {
		return true
	}
	return s.round == 0 || l.Store != s.last.Store || is.Run != was.Run || is.Term != was.Term || is.Position < was.Position
}

// Term returns the highest term in which the sweep has listed a database, or zero.
func (s *Sweep) Term(database wire.StoreID) uint64 { return s.terms[database] }

// ShowsAll reports whether the last listing began after the given time, and proves that no branch
// but those it shows is prepared, on the standbys either. It asks for the next to be such a one.
func (s *Sweep) ShowsAll(since time.Duration) bool {
	s.next.Confirm = true
	return !s.failed && s.last.Complete && !s.last.Tentative && s.lastBegun > since
}

// Inherit has a new sweep go on from another, which has listed the same database by another URL.
// It keeps what counts against a listing: the terms, a restore, the cases, and the server that a
// failover would have replaced. The change counts as an interruption, so no branch that the new
// sweep finds is taken to have been seen to arrive. It comes between Begin and Listed.
func (s *Sweep) Inherit(old *Sweep) {
	s.failed = true
	s.last, s.lastBegunMs, s.round = old.last, old.lastBegunMs, old.round
	if old.lastEnded >= s.begun {
		// The two listings overlap, so a lower position in the new one would show no restore.
		s.last.History.Position = 0
	}
	s.confirmedMs, s.rewind = old.confirmedMs, old.rewind
	s.terms = maps.Clone(old.terms)
	s.run = run{preexisting: maps.Clone(old.run.preexisting), outcomes: maps.Clone(old.run.outcomes), unresolved: old.run.copyCases()}
}

// Last returns the last listing that succeeded, without the branches of other clusters.
func (s *Sweep) Last() rm.Listing { return s.last }

// Preexisting reports whether the server, in its current run, has held the branch without
// the sweep seeing it arrive.
func (s *Sweep) Preexisting(xid wire.XID) bool { return s.run.preexisting[xid] }

// NeedsFromMs returns the deadline below which no record is needed to finish a branch
// that this resource holds, or may hold after a failover. It is zero while the resource
// cannot be listed.
func (s *Sweep) NeedsFromMs() int64 {
	if s.failed {
		return 0
	}
	return s.oldestNeededMs(s.confirmedMs)
}

// oldestNeededMs returns the earliest deadline of a listed branch, or atMost if that is
// earlier. It leaves out orphans that a majority could not recall, which no record can help.
func (s *Sweep) oldestNeededMs(atMost int64) int64 {
	for _, xid := range s.last.Branches {
		if o := s.run.orphans[xid.Tx]; o == nil || !o.inconclusive {
			atMost = min(atMost, xid.Tx.DeadlineMs())
		}
	}
	return atMost
}

// Drain returns what the calls since the last Drain have found.
func (s *Sweep) Drain() Output {
	out := s.out
	s.out = Output{}
	return out
}
