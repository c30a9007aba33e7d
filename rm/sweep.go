package rm

import (
	"iter"
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	// After Hurry the pause between listings doubles from the least to the most,
	// to catch a prepare that was in flight when its initiator died.
	leastPause = 10 * time.Millisecond
	mostPause  = 500 * time.Millisecond
	// pausePerBranch keeps the share of time spent on long listings constant.
	pausePerBranch = 20 * time.Microsecond
)

// An Order says to finish a prepared branch.
type Order struct {
	XID     wire.XID
	Outcome wire.Outcome
}

// A Gone is a branch with a serial that one listing showed, and the next did not.
type Gone struct {
	XID    wire.XID
	Store  wire.StoreID
	Serial uint64
	Held   time.Duration // how long listings had shown it
}

// A Sweep finds and finishes what others left prepared in one resource. It is
// needed because a branch can be prepared with no vote sent, or after its
// transaction was aborted. Times are on the caller's monotonic clock.
type Sweep struct {
	cluster wire.Tag

	listing  bool // one is under way
	begun    time.Duration
	earliest time.Duration // no listing begins before this, hurried or not
	due      time.Duration
	pause    time.Duration
	hurried  bool

	last      Listing // without the branches of other clusters
	lastBegun time.Duration
	since     map[wire.XID]time.Duration // when each branch of last was first listed
	reachable bool
	foreign   int
	damaged   uint32

	orders orderQueue
}

// NewSweep returns a Sweep that touches only the cluster's transactions.
func NewSweep(cluster wire.Tag) *Sweep {
	return &Sweep{cluster: cluster, pause: mostPause}
}

// Hurry asks for a listing at once, and for several more soon after.
func (s *Sweep) Hurry() { s.hurried = true }

// Begin reports whether to list the resource now. If so, the caller must answer
// with Listed or Failed.
func (s *Sweep) Begin(now time.Duration) bool {
	s.orders.now = now
	due := s.due
	if s.orders.prompt() > 0 {
		// A listing now would show branches that are about to go.
		due = s.begun + mostPause
	} else if s.hurried {
		due = s.earliest
	}
	if s.listing || now < max(due, s.earliest) {
		return false
	}
	if s.hurried {
		s.pause = leastPause
	}
	s.listing = true
	s.begun = now
	s.hurried = false
	return true
}

// Failed ends a listing that gave no result.
func (s *Sweep) Failed(now time.Duration) {
	s.listing, s.reachable = false, false
	s.orders.reset()
	s.earliest = now + mostPause/5
	s.schedule(now)
}

// Listed ends a listing, and queues an order for each branch whose transaction
// has a decision. decision is told since when the branch has been listed. An
// order that fails is queued again by a later listing, and backs off if it keeps
// failing. It returns what has gone since the listing before.
func (s *Sweep) Listed(now time.Duration, l Listing, decision func(tx wire.TxID, since time.Duration) wire.Decision) (gone []Gone) {
	s.listing, s.reachable = false, true
	var orders []Order
	s.earliest = now + leastPause + time.Duration(len(l.Branches))*pausePerBranch
	s.schedule(now)

	listed := len(l.Branches)
	l.Branches = slices.DeleteFunc(slices.Clone(l.Branches), func(x wire.XID) bool { return x.Tx.Cluster != s.cluster })
	last, lastBegun, before := s.last, s.lastBegun, s.since
	s.last, s.lastBegun = l, s.begun
	s.foreign = listed - len(l.Branches)

	s.since = make(map[wire.XID]time.Duration, len(l.Branches))
	for _, xid := range l.Branches {
		first, seen := before[xid]
		if !seen {
			first = now
		}
		s.since[xid] = first

		b := FoundPrepared(xid.Branch)
		b.Receive(decision(xid.Tx, first))
		if b.Outcome() != wire.Undecided {
			orders = append(orders, Order{XID: xid, Outcome: b.Outcome()})
		}
	}
	s.orders.replace(now, orders)
	for _, xid := range last.Branches {
		if _, held := s.since[xid]; !held && last.Serials[xid] != 0 {
			gone = append(gone, Gone{xid, last.Store, last.Serials[xid], max(lastBegun-before[xid], 0)})
		}
	}
	return gone
}

func (s *Sweep) schedule(now time.Duration) {
	s.due = now + s.pause
	s.pause = min(2*s.pause, mostPause)
}

// Next returns an order to carry out now, if there is one. The caller must
// answer with Done, whatever came of it.
func (s *Sweep) Next() (Order, bool) { return s.orders.next() }

// Done ends an order. Only a later listing tells whether the branch has gone.
func (s *Sweep) Done(xid wire.XID) { s.orders.done(xid) }

// ShowsFinished reports whether the last listing proves that a branch of a committed
// transaction is finished. The branch was prepared before the decision, so that takes a
// complete listing of its own database which began after the decision was known, and
// which lacks it.
func (s *Sweep) ShowsFinished(tx wire.TxID, m wire.Member, decidedAt time.Duration) bool {
	_, held := s.since[wire.XID{Tx: tx, Branch: m.Branch}]
	return !held && s.last.Complete && m.Store != 0 && s.last.Store == m.Store && s.lastBegun > decidedAt
}

// Held yields the branches of the last listing, each with how long listings
// have shown it prepared.
func (s *Sweep) Held() iter.Seq2[wire.XID, time.Duration] {
	return func(yield func(wire.XID, time.Duration) bool) {
		for _, xid := range s.last.Branches {
			if !yield(xid, max(s.lastBegun-s.since[xid], 0)) {
				return
			}
		}
	}
}

// Damaged counts branches that were finished against their outcome, for Status.
func (s *Sweep) Damaged(branches uint32) { s.damaged += branches }

// Status describes the last listing, under the given name.
func (s *Sweep) Status(name string) wire.ResourceStatus {
	return wire.ResourceStatus{Name: name, Reachable: s.reachable, Foreign: uint32(s.foreign), Store: s.last.Store, Damaged: s.damaged}
}
