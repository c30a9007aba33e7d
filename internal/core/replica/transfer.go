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

// The members of a new epoch become the acceptors of all earlier transactions too, so
// each needs a state transfer. It merges the records of a majority of the previous
// members, which have stopped voting in their epoch, or those of one new member that has
// caught up.
//
// Records are copied by falling deadline, and the frontier is the deadline that the copy
// has reached. The node serves every transaction above the frontier, so those in flight
// need not wait for the whole history.

const (
	// pageBytes keeps a page well inside a frame.
	pageBytes = 256 << 10
	// transferStall is how long the previous members may be silent before others are asked.
	transferStall = 2 * time.Second
	copied        = -1 // the frontier of a finished copy
)

// A transfer is the copy under way. A restart begins it again, which is harmless because
// merging a record twice changes nothing.
type transfer struct {
	frontierMs int64
	// sources holds the previous members, followed by any members of this epoch that have
	// caught up.
	sources []*source
	pagedAt time.Duration // when the last page arrived
}

// A source is one node that records are copied from.
type source struct {
	store      wire.StoreID
	pull       wire.Pull
	frontierMs int64
	askAt      time.Duration
}

func newTransfer(members wire.Membership, self wire.StoreID, now time.Duration) transfer {
	tr := transfer{frontierMs: math.MaxInt64, pagedAt: now}
	for _, n := range members.Previous {
		s := tr.add(n.Store, wire.Pull{Epoch: members.Epoch})
		if n.Store == self {
			s.frontierMs = copied // the node has its own records already
		}
	}
	return tr
}

func (tr *transfer) add(store wire.StoreID, first wire.Pull) *source {
	s := &source{store: store, pull: first, frontierMs: math.MaxInt64}
	tr.sources = append(tr.sources, s)
	return s
}

func (tr *transfer) find(store wire.StoreID, caughtUp bool) *source {
	for _, s := range tr.sources {
		if s.store == store && s.pull.Whole == caughtUp {
			return s
		}
	}
	return nil
}

// advance lowers the frontier to where one source that has caught up has been copied, or
// a majority of the previous members.
func (tr *transfer) advance() {
	var previous []int64
	for _, s := range tr.sources {
		if s.pull.Whole {
			tr.frontierMs = min(tr.frontierMs, s.frontierMs)
		} else {
			previous = append(previous, s.frontierMs)
		}
	}
	slices.Sort(previous)
	if len(previous) > 0 {
		tr.frontierMs = min(tr.frontierMs, previous[len(previous)/2])
	}
}

// pullRecords asks for the pages that are due, or ends the copy.
func (r *Replica) pullRecords() {
	tr, members := &r.transfer, r.state.Members
	if r.state.CaughtUp {
		return
	}
	tr.advance()
	if tr.frontierMs == copied {
		r.state.CaughtUp = true
		r.unsaved = true
		r.heartbeatAt = r.now // the peers are told at once
		r.hurrySweeps()
		return
	}
	stalled := r.now-tr.pagedAt > transferStall
	for a, n := range members.Nodes {
		caughtUpPeer := r.others().Has(ballot.Acceptor(a)) && r.peers[a].Whole
		if stalled && caughtUpPeer && tr.find(n.Store, true) == nil {
			tr.add(n.Store, wire.Pull{Epoch: members.Epoch, Whole: true})
		}
	}
	for _, s := range tr.sources {
		if s.frontierMs != copied && r.now >= s.askAt {
			s.askAt = r.now + resendEvery + 4*r.syncTime
			r.send(Party{Store: s.store}, s.pull)
		}
	}
}

// onPull answers with a page of records. It reads them from the store, which lacks this
// round's votes. So it waits until the new epoch is durable: by then every vote of the
// previous one is too.
func (r *Replica) onPull(from Party, m wire.Pull) {
	if !r.inThisEpoch(from, m.Epoch) || r.durable.Members.Epoch != m.Epoch {
		return
	}
	if !r.staleCheck.passed || (m.Whole && !r.durable.CaughtUp) {
		return
	}
	records, err := r.cfg.Store.Scan(m.Before, limit.Page)
	if err != nil {
		r.table.err = err
	}
	page := wire.Page{Pull: m, SealMs: r.state.FenceMs, FloorMs: r.state.WatermarkMs}
	size := 0
	for _, rec := range records {
		if rec.Tx.Epoch < m.Epoch {
			page.Records = append(page.Records, rec.Report(m.Epoch))
			size += maxSize(rec)
		}
		page.Next = rec.Tx
		if size > pageBytes {
			break
		}
	}
	r.send(from, page)
}

// maxSize returns an upper bound on a record's size in a Page, in bytes.
func maxSize(rec *acceptor.Record) int {
	const fixed, vote, branch = 100, 60, 50 + limit.Name
	size := fixed + len(rec.Decision.Roster)*branch
	for _, a := range rec.Accepted {
		size += vote + len(a.Vote.Roster)*branch
	}
	return size
}

func (r *Replica) onPage(from Party, m wire.Page) {
	tr := &r.transfer
	s := tr.find(from.Store, m.Pull.Whole)
	if !r.Serving() || r.state.CaughtUp || s == nil || s.pull != m.Pull || s.frontierMs == copied {
		return
	}
	r.raiseLimits(m.SealMs, m.FloorMs)
	for _, rec := range m.Records {
		r.merge(rec)
	}
	tr.pagedAt = r.now
	s.askAt = r.now
	s.pull.Before = m.Next
	s.frontierMs = m.Next.DeadlineMs()
	if lastPage := m.Next == (wire.TxID{}); lastPage {
		s.frontierMs = copied
	}
	r.pullRecords()
}

// merge adds another node's record to this node's. Below the global watermark only
// commits matter.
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
		r.table.writeNow(r.now, t)
	}
}
