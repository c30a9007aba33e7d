package replica

import (
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A PeerCounter is the furthest that a peer's store is known to have got.
type PeerCounter struct {
	Store wire.StoreID
	wire.Mark
}

// standing is whether this node's store may be trusted. An old copy of a store has
// lost promises, so a node does nothing until a majority has compared its count of
// writes with what they remember. That also stops the store of another cluster.
type standing struct {
	good     bool
	vouchers ballot.Set
	writes   uint64 // the store's count

	marksAt   time.Duration // when Peers was last written
	marksMove bool          // it has changed since
}

// saveState ends a round. Peers' marks wait a while for another write to ride on, and
// do not count alone, or idle nodes would keep each other writing. Nor does state count
// before the node is in good standing, or an old copy could work its way up to its mark.
func (r *Replica) saveState() {
	s := &r.standing
	matters, waited := r.unsaved || len(r.out.Records) > 0, r.now-s.marksAt
	if r.unsaved || s.marksMove && (matters && waited >= flushEvery || waited >= 2*flushEvery) {
		state := r.state
		r.out.State, r.unsaved, s.marksAt, s.marksMove = &state, false, r.now, false
	}
	if r.out.RaisesCounter = len(r.out.Records) > 0 || matters && s.good; r.out.RaisesCounter {
		s.writes++
	}
}

// contacts returns the members, and those of the previous epoch that are not.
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
		r.send(Party{Store: store}, r.progress(store, !r.standing.good))
	}
}

func (r *Replica) progress(to wire.StoreID, answer bool) wire.Progress {
	p := wire.Progress{
		Epoch: r.state.Members.Epoch, Whole: r.state.CaughtUp, Fresh: !r.state.EverMember, SealMs: r.state.FenceMs, FloorMs: r.state.WatermarkMs,
		Self: wire.Mark{Run: r.cfg.Run, Writes: r.standing.writes}, BootWrites: r.cfg.Writes, Seen: r.markOf(to), Answer: answer,
	}
	if r.Serving() {
		p.HorizonMs, p.SettledMs = r.peers[r.self].HorizonMs, r.peers[r.self].SettledMs
	}
	return p
}

func (r *Replica) markOf(store wire.StoreID) wire.Mark {
	for _, p := range r.state.Peers {
		if p.Store == store {
			return p.Mark
		}
	}
	return wire.Mark{}
}

func (r *Replica) onProgress(from Party, m wire.Progress) {
	if m.Seen.Run != r.cfg.Run && m.Seen.Writes > r.cfg.Writes {
		r.state.RolledBack, r.unsaved, r.standing.good = true, true, false
	}
	if r.state.RolledBack {
		return
	}
	trusted := r.noteMark(from.Store, m)
	if m.Answer {
		r.send(from, r.progress(from.Store, false))
	}
	a, member := r.state.Members.Acceptor(from.Store)
	if !r.current(from, m.Epoch) || !trusted {
		return
	}
	if member || m.Fresh {
		r.election.present(r.now, from.Store)
	}
	if r.member {
		r.vouch(r.self) // it is no longer Wary
	}
	if !member {
		return
	}
	if m.Seen.Run == r.cfg.Run {
		r.vouch(a)
	}
	m.SettledMs, m.Whole = max(m.SettledMs, r.peers[a].SettledMs), m.Whole || r.peers[a].Whole
	r.peers[a] = m
	if r.member {
		r.adopt(m.SealMs, m.FloorMs)
	}
}

// noteMark reports false for a run that began below the mark of an earlier one. It
// keeps that mark, which tells the sender so.
func (r *Replica) noteMark(store wire.StoreID, m wire.Progress) bool {
	known := r.markOf(store)
	if known.Run != m.Self.Run && m.BootWrites < known.Writes {
		return false
	}
	if (known.Run != m.Self.Run || known.Writes < m.Self.Writes) && slices.Contains(r.contacts(), store) {
		r.state.Peers = slices.DeleteFunc(slices.Clone(r.state.Peers), func(p PeerCounter) bool { return p.Store == store })
		r.state.Peers, r.standing.marksMove = append(r.state.Peers, PeerCounter{store, m.Self}), true
	}
	return true
}

func (r *Replica) vouch(a ballot.Acceptor) {
	s := &r.standing
	if s.vouchers = s.vouchers.With(a); s.vouchers.IsMajority(r.nodes) && !s.good && !r.state.RolledBack {
		s.good, r.unsaved = true, true // so that what it has written meanwhile counts
		r.hurrySweeps()
	}
}
