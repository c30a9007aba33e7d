package replica

import (
	"math"
	"time"

	"github.com/paxoscommit/paxoscommit/acceptor"
	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/wire"
)

// Deleting a record deletes a promise: an initiator that was frozen could wake up and
// have its votes accepted afresh. So nodes forget by three rising limits on the deadline
// that is part of each transaction's id. They tell each other these in Progress.
//
//   - Below its fence, a node refuses ballot 0.
//   - Below its local watermark, every transaction that the node holds is closed, or is
//     a commit that all members have stored.
//   - The global watermark is the lowest of all members' local watermarks. Below it
//     Paxos stops, and every record is deleted but those of unfinished commits.
//
// This is safe because some member accepted each commit's roster at ballot 0, and that
// member holds the global watermark back until the commit is finished or stored on all.
// Package sweep decides what becomes of a branch that is prepared below the global
// watermark, with the help of the archives.

const (
	// remindEvery is how often nodes compare notes on a commit that is not finished.
	remindEvery = 5 * time.Second
	// Each move of the fence costs a write, so it moves only this many times in each
	// retention, or once in longestFenceMove if that is more often.
	fenceMoves       = 16
	longestFenceMove = time.Minute
)

// A horizon is the node's wall clock less its retention, which is as far as the node
// would let the fence rise. If the clock jumps forward, the horizon goes by the old time
// for at least one full retention, so that no outcome is deleted early.
type horizon struct {
	ms int64
	// offsetsMs holds the least difference between wall and monotonic time in this period
	// and in the one before. A period lasts one retention, and this one ends at until.
	offsetsMs [2]int64
	until     time.Duration
}

func (h *horizon) observe(now time.Duration, wallMs int64, retention time.Duration) {
	offset := wallMs - now.Milliseconds()
	if h.until == 0 {
		h.offsetsMs[0] = offset
	}
	if now >= h.until {
		h.offsetsMs = [2]int64{offset, h.offsetsMs[0]}
		h.until = now + retention
	}
	h.offsetsMs[0] = min(h.offsetsMs[0], offset)
	h.ms = max((now-retention).Milliseconds()+min(h.offsetsMs[0], h.offsetsMs[1]), 0)
}

// advanceForgetting moves the fence to the lowest horizon of any member, and the global
// watermark to the lowest local one. So both wait while a member is down.
func (r *Replica) advanceForgetting() {
	if !r.Serving() {
		return
	}
	own := &r.peers[r.self]
	own.HorizonMs = r.horizon.ms
	fenceMs := r.least(func(p wire.Progress) int64 { return p.HorizonMs })
	move := min(r.cfg.Retention/fenceMoves, longestFenceMove)
	if fenceMs >= r.state.FenceMs+move.Milliseconds() {
		r.raiseLimits(fenceMs, 0)
	}
	own.SettledMs = r.localWatermarkMs()
	r.raiseLimits(0, r.least(func(p wire.Progress) int64 { return p.SettledMs }))
}

// least returns the lowest value of a field in the members' latest Progress.
func (r *Replica) least(field func(wire.Progress) int64) int64 {
	least := int64(math.MaxInt64)
	for _, p := range r.peers[:r.nodes] {
		least = min(least, field(p))
	}
	return least
}

// raiseLimits takes a fence and a global watermark from any node. Raising the fence is
// always safe, and a global watermark that one node has established holds for all.
func (r *Replica) raiseLimits(fenceMs, watermarkMs int64) {
	s := &r.state
	if fenceMs > s.FenceMs || watermarkMs > s.WatermarkMs {
		s.FenceMs = max(s.FenceMs, fenceMs, watermarkMs)
		s.WatermarkMs = max(s.WatermarkMs, watermarkMs)
		r.unsaved = true
	}
}

// localWatermarkMs returns the fence, or the earliest deadline of a transaction that this
// node has voted in and that may still need Paxos, if that is lower.
func (r *Replica) localWatermarkMs() int64 {
	if !r.state.CaughtUp {
		return 0
	}
	lowest := r.state.FenceMs
	for _, t := range r.table.order {
		deadline := t.Tx.DeadlineMs()
		if deadline < r.state.WatermarkMs || len(t.Accepted) == 0 {
			continue
		}
		// Only what is on disk counts. If a crash opened a record again below the global
		// watermark, it could no longer be decided.
		closed := t.Closed() && !t.dirty
		storedOnAll := t.Unfinished() && !t.dirty && t.keptBy&r.others() == r.others()
		if !closed && !storedOnAll {
			lowest = min(lowest, deadline)
		}
	}
	return lowest
}

// forgotten reports whether a transaction that the node serves is below the global
// watermark with no branch left to commit. Unfinished commits are always in memory.
func (r *Replica) forgotten(id wire.TxID) bool {
	if id.DeadlineMs() >= r.state.WatermarkMs {
		return false
	}
	t := r.table.byID[id]
	return t == nil || !t.Unfinished()
}

// drop ends all work on a forgotten transaction. Its record may be erased only once the
// global watermark is durable, and if no archive needs it.
func (r *Replica) drop(t *txn) {
	r.stopLeading(t)
	t.recoveryAttempt = recoveryAttempt{}
	if t.open() && t.Tx.DeadlineMs() < r.durable.WatermarkMs && !Archived(r.durable.Archives, &t.Record) {
		t.Record = acceptor.Record{Tx: t.Tx, Forgotten: true}
		r.table.writeLater(r.now, t)
	}
}

// remind asks the peers to store an unfinished commit. One of them may also be able to
// reach the resource, or know that the branch is finished.
func (r *Replica) remind(t *txn) {
	if r.budget.keepBytes <= 0 {
		return
	}
	to, deadline := r.others(), t.Tx.DeadlineMs()
	holdsWatermarkBack := r.state.WatermarkMs <= deadline && deadline < r.state.FenceMs
	unanswered := (to & r.alive) &^ t.keptBy
	switch {
	case holdsWatermarkBack && r.now >= t.keepAt && unanswered != 0:
		t.keepAt = r.now + heartbeatEvery
		to = unanswered
	case r.now >= t.remindAt:
		t.remindAt = r.now + remindEvery
	default:
		return
	}
	r.budget.keepBytes -= maxSize(&acceptor.Record{Decision: t.Decision})
	r.sendTo(to, 0, wire.Keep{Tx: t.Tx, Epoch: r.state.Members.Epoch, Decision: t.Decision})
}

func (r *Replica) onKeep(from Party, m wire.Keep) {
	if !r.inThisEpoch(from, m.Epoch) {
		return
	}
	if t := r.onDecided(from, wire.Decided{Tx: m.Tx, Decision: m.Decision}); t != nil {
		if t.dirty {
			r.table.writeNow(r.now, t) // Kept promises that the commit survives a crash
		}
		r.send(from, wire.Kept{Tx: m.Tx, Epoch: m.Epoch})
	}
}

func (r *Replica) onKept(from ballot.Acceptor, m wire.Kept) {
	if t := r.table.byID[m.Tx]; t != nil && m.Epoch == r.state.Members.Epoch {
		t.keptBy = t.keptBy.With(from)
	}
}

// onForgotten takes a peer's word that no branch is left to commit.
func (r *Replica) onForgotten(m wire.Forgotten) {
	if t := r.table.byID[m.Tx]; t != nil && t.Unfinished() {
		for _, b := range t.Decision.Roster {
			t.Finish(b.Branch)
		}
		r.table.writeLater(r.now, t)
	}
}
