package replica

import (
	"math"
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/acceptor"
	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/wire"
)

// The members of a new epoch become the acceptors of all earlier transactions too.
// Each merges the records of a majority of the previous members, which have
// stopped voting in their epoch, or those of one member that has done so. The
// latest deadlines come first, and the node serves what lies above the frontier,
// so transactions in flight need not wait for the whole history.

const (
	// pageBytes keeps a page well inside a frame.
	pageBytes = 256 << 10
	// stalled is how long the previous members may be silent before others are asked.
	stalled = 2 * time.Second
	copied  = -1 // the frontier of a finished copy
)

// A heritage is the copy under way. A restart begins it again; merging twice is harmless.
type heritage struct {
	frontierMs int64
	sources    []*source // the previous members, and then whole members of this epoch
	pagedAt    time.Duration
}

type source struct {
	store      wire.StoreID
	pull       wire.Pull
	frontierMs int64
	askAt      time.Duration
}

func newHeritage(members wire.Membership, self wire.StoreID, now time.Duration) heritage {
	h := heritage{frontierMs: math.MaxInt64, pagedAt: now}
	for _, n := range members.Previous {
		if s := h.add(n.Store, wire.Pull{Epoch: members.Epoch}); n.Store == self {
			s.frontierMs = copied
		}
	}
	return h
}

func (h *heritage) add(store wire.StoreID, first wire.Pull) *source {
	s := &source{store: store, pull: first, frontierMs: math.MaxInt64}
	h.sources = append(h.sources, s)
	return s
}

func (h *heritage) find(store wire.StoreID, whole bool) *source {
	for _, s := range h.sources {
		if s.store == store && s.pull.Whole == whole {
			return s
		}
	}
	return nil
}

func (h *heritage) advance() {
	var previous []int64
	for _, s := range h.sources {
		if s.pull.Whole {
			h.frontierMs = min(h.frontierMs, s.frontierMs)
		} else {
			previous = append(previous, s.frontierMs)
		}
	}
	if slices.Sort(previous); len(previous) > 0 {
		h.frontierMs = min(h.frontierMs, previous[len(previous)/2])
	}
}

// inherit asks for the pages that are due, or ends the copy.
func (r *Replica) inherit() {
	h, members := &r.heritage, r.state.Members
	if r.state.CaughtUp {
		return
	}
	if h.advance(); h.frontierMs == copied {
		r.state.CaughtUp, r.unsaved, r.heartbeatAt = true, true, r.now
		r.hurrySweeps()
		return
	}
	for a, n := range members.Nodes {
		if r.now-h.pagedAt > stalled && r.others().Has(ballot.Acceptor(a)) && r.peers[a].Whole && h.find(n.Store, true) == nil {
			h.add(n.Store, wire.Pull{Epoch: members.Epoch, Whole: true})
		}
	}
	for _, s := range h.sources {
		if s.frontierMs != copied && r.now >= s.askAt {
			s.askAt = r.now + resendEvery + 4*r.syncTime
			r.send(Party{Store: s.store}, s.pull)
		}
	}
}

// onPull answers from the store, so only for what was durable before this round.
func (r *Replica) onPull(from Party, m wire.Pull) {
	if !r.current(from, m.Epoch) || r.durable.Members.Epoch != m.Epoch || !r.standing.good || m.Whole && !r.durable.CaughtUp {
		return
	}
	records, err := r.cfg.Store.Scan(m.Before, limit.Page)
	if err != nil {
		r.table.err = err
	}
	page, size := wire.Page{Pull: m, SealMs: r.state.FenceMs, FloorMs: r.state.WatermarkMs}, 0
	for _, rec := range records {
		if rec.Tx.Epoch < m.Epoch {
			page.Records, size = append(page.Records, rec.Report(m.Epoch)), size+mostBytes(rec)
		}
		if page.Next = rec.Tx; size > pageBytes {
			break
		}
	}
	r.send(from, page)
}

// mostBytes overestimates a record's size in a Page.
func mostBytes(rec *acceptor.Record) int {
	const fixed, vote, member = 100, 60, 50 + limit.Name
	size := fixed + len(rec.Decision.Roster)*member
	for _, a := range rec.Accepted {
		size += vote + len(a.Vote.Roster)*member
	}
	return size
}

func (r *Replica) onPage(from Party, m wire.Page) {
	h := &r.heritage
	s := h.find(from.Store, m.Pull.Whole)
	if !r.Serving() || r.state.CaughtUp || s == nil || s.pull != m.Pull || s.frontierMs == copied {
		return
	}
	r.adopt(m.SealMs, m.FloorMs)
	for _, rec := range m.Records {
		r.merge(rec)
	}
	s.pull.Before, s.frontierMs, s.askAt, h.pagedAt = m.Next, m.Next.DeadlineMs(), r.now, r.now
	if m.Next == (wire.TxID{}) {
		s.frontierMs = copied
	}
	r.inherit()
}

func (r *Replica) merge(rec wire.Report) {
	if rec.Tx.DeadlineMs() < r.state.WatermarkMs && rec.Decision.Outcome != wire.Committed {
		return
	}
	t := r.table.load(r.now, rec.Tx)
	if t.Forgotten {
		t.Record = acceptor.Record{Tx: t.Tx}
	}
	if rec.Decision.Outcome != wire.Undecided {
		r.learn(t, rec.Decision)
	}
	if t.Merge(rec) || t.dirty {
		r.table.force(r.now, t)
	}
}
