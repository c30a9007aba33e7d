package replica

import (
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A PeerCounter is the highest write counter that a peer's store is known to have reached.
type PeerCounter struct {
	Store wire.StoreID
	wire.Mark
}

// A staleCheck finds out whether this node's store is an old copy, which would have lost
// promises. Each store counts its writes, and the nodes remember each other's counters.
// After a start, a node takes no part in Paxos until a majority has compared its counter
// with the one that they remember. That also stops the store of another cluster.
type staleCheck struct {
	passed      bool
	confirmedBy ballot.Set // the members that have found nothing wrong, in this epoch
	counter     uint64     // this store's write counter

	peersSavedAt time.Duration // when State.Peers was last written
	peersChanged bool          // State.Peers has changed since then
}

// saveState ends a round. It decides whether the State is written, and whether the
// round's write raises the write counter.
func (r *Replica) saveState() {
	s := &r.staleCheck
	hasRecords := len(r.out.Records) > 0
	mustWrite := r.unsaved || hasRecords

	// The peers' counters are not urgent, so they wait a while to share another write's sync.
	waited := r.now - s.peersSavedAt
	peersDue := s.peersChanged && ((mustWrite && waited >= flushEvery) || waited >= 2*flushEvery)
	if r.unsaved || peersDue {
		state := r.state
		r.out.State = &state
		r.unsaved = false
		s.peersSavedAt, s.peersChanged = r.now, false
	}

	// A write of the peers' counters alone does not raise this node's, or idle nodes would
	// keep each other writing. Nor does a write of the State before the check has passed,
	// or an old copy could catch up with its remembered counter by starting again and again.
	r.out.RaisesCounter = hasRecords || (mustWrite && s.passed)
	if r.out.RaisesCounter {
		s.counter++
	}
}

// contacts returns the other members of this epoch and of the previous one.
func (r *Replica) contacts() []wire.StoreID {
	var stores []wire.StoreID
	for _, n := range slices.Concat(r.state.Members.Nodes, r.state.Members.Previous) {
		if n.Store != r.cfg.Self && !slices.Contains(stores, n.Store) {
			stores = append(stores, n.Store)
		}
	}
	return stores
}

func (r *Replica) sendProgress() {
	for _, store := range r.contacts() {
		r.send(Party{Store: store}, r.progress(store, !r.staleCheck.passed))
	}
}

// progress returns what this node tells another of itself. With answer set, the other
// replies at once, which shortens the check after a start.
func (r *Replica) progress(to wire.StoreID, answer bool) wire.Progress {
	p := wire.Progress{
		Epoch:      r.state.Members.Epoch,
		Whole:      r.state.CaughtUp,
		Fresh:      !r.state.EverMember,
		SealMs:     r.state.FenceMs,
		FloorMs:    r.state.WatermarkMs,
		Self:       wire.Mark{Run: r.cfg.Run, Writes: r.staleCheck.counter},
		BootWrites: r.cfg.Writes,
		Seen:       r.counterOf(to),
		Answer:     answer,
	}
	if r.Serving() {
		own := r.peers[r.self]
		p.HorizonMs, p.SettledMs = own.HorizonMs, own.SettledMs
	}
	return p
}

func (r *Replica) counterOf(store wire.StoreID) wire.Mark {
	for _, p := range r.state.Peers {
		if p.Store == store {
			return p.Mark
		}
	}
	return wire.Mark{}
}

func (r *Replica) onProgress(from Party, m wire.Progress) {
	// The peer has seen an earlier run of this store get further than this run started from.
	if m.Seen.Run != r.cfg.Run && m.Seen.Writes > r.cfg.Writes {
		r.state.RolledBack = true
		r.unsaved = true
		r.staleCheck.passed = false
	}
	if r.state.RolledBack {
		return
	}
	trusted := r.notePeerCounter(from.Store, m)
	if m.Answer {
		r.send(from, r.progress(from.Store, false))
	}
	if !r.inThisEpoch(from, m.Epoch) || !trusted {
		return
	}
	a, member := r.state.Members.Acceptor(from.Store)
	if member || m.Fresh {
		r.election.heard(r.now, from.Store)
	}
	if r.member {
		// This ends the wait that Config.MayHavePeers asks for.
		r.confirmStore(r.self)
	}
	if !member {
		return
	}
	// A peer remembers this run only after it has compared the counters.
	if m.Seen.Run == r.cfg.Run {
		r.confirmStore(a)
	}
	// Messages can arrive out of order, and neither of these ever goes back within an epoch.
	m.SettledMs = max(m.SettledMs, r.peers[a].SettledMs)
	m.Whole = m.Whole || r.peers[a].Whole
	r.peers[a] = m
	if r.member {
		r.raiseLimits(m.SealMs, m.FloorMs)
	}
}

// notePeerCounter remembers a peer's write counter. It reports false if the peer's run
// began below the counter of an earlier run, which makes its store an old copy. The
// earlier counter is then kept, and the next Progress shows it to the peer.
func (r *Replica) notePeerCounter(store wire.StoreID, m wire.Progress) bool {
	known := r.counterOf(store)
	newRun := known.Run != m.Self.Run
	if newRun && m.BootWrites < known.Writes {
		return false
	}
	changed := newRun || known.Writes < m.Self.Writes
	if changed && slices.Contains(r.contacts(), store) {
		others := slices.DeleteFunc(slices.Clone(r.state.Peers), func(p PeerCounter) bool { return p.Store == store })
		r.state.Peers = slices.Concat(others, []PeerCounter{{store, m.Self}})
		r.staleCheck.peersChanged = true
	}
	return true
}

// confirmStore counts a member that has found nothing wrong with this node's store.
func (r *Replica) confirmStore(a ballot.Acceptor) {
	s := &r.staleCheck
	s.confirmedBy = s.confirmedBy.With(a)
	if s.confirmedBy.IsMajority(r.nodes) && !s.passed && !r.state.RolledBack {
		s.passed = true
		// This write raises the counter, to cover those that were made during the check.
		r.unsaved = true
		r.hurrySweeps()
	}
}
