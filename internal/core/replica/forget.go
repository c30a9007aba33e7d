package replica

import (
	"math"
	"time"

	"github.com/paxoscommit/paxoscommit/acceptor"
	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/wire"
)

// Deleting a record deletes a promise, so nodes forget by three rising lines on the
// deadlines in transaction ids, which they tell each other in Progress.
//
// Below its seal a node refuses ballot 0. It has settled below a line when every
// transaction that it holds there is closed, or is a commit that all members have
// stored. Any commit's roster was accepted at ballot 0 by somebody. So below the
// floor, where all members have settled, each commit is finished or stored on all:
// Paxos stops, and the other records go. What becomes of a branch that is prepared there
// with no record is for package sweep to say, with the help of the archives.

const (
	// remindEvery is how often nodes compare notes on a commit that is not finished.
	remindEvery = 5 * time.Second
	// The seal moves in this many steps for each retention, since each is a write.
	sealSteps   = 16
	longestStep = time.Minute
)

// A horizon is the node's wall clock less its retention. It takes the clock at its
// slowest over the last one or two retentions, so a jump ahead cuts no retention short.
type horizon struct {
	ms        int64
	offsetsMs [2]int64 // the least of wall less monotonic time, in this period and the last
	until     time.Duration
}

func (h *horizon) observe(now time.Duration, wallMs int64, retention time.Duration) {
	offset := wallMs - now.Milliseconds()
	if h.until == 0 {
		h.offsetsMs[0] = offset
	}
	if now >= h.until {
		h.offsetsMs, h.until = [2]int64{offset, h.offsetsMs[0]}, now+retention
	}
	h.offsetsMs[0] = min(h.offsetsMs[0], offset)
	h.ms = max((now-retention).Milliseconds()+min(h.offsetsMs[0], h.offsetsMs[1]), 0)
}

// raiseMarks moves the seal to the slowest member's horizon, and the floor to where
// all have settled. Both wait while a member is down.
func (r *Replica) raiseMarks() {
	own := &r.peers[r.self]
	if !r.Serving() {
		return
	}
	own.HorizonMs = r.horizon.ms
	sealMs := r.least(func(p wire.Progress) int64 { return p.HorizonMs })
	if step := min(r.cfg.Retention/sealSteps, longestStep); sealMs >= r.state.FenceMs+step.Milliseconds() {
		r.adopt(sealMs, 0)
	}
	own.SettledMs = r.settledMs()
	r.adopt(0, r.least(func(p wire.Progress) int64 { return p.SettledMs }))
}

func (r *Replica) least(mark func(wire.Progress) int64) int64 {
	least := int64(math.MaxInt64)
	for _, p := range r.peers[:r.nodes] {
		least = min(least, mark(p))
	}
	return least
}

// adopt takes any node's lines: sealing is always safe, and a floor holds for all.
func (r *Replica) adopt(sealMs, floorMs int64) {
	s := &r.state
	if sealMs > s.FenceMs || floorMs > s.WatermarkMs {
		s.FenceMs, s.WatermarkMs, r.unsaved = max(s.FenceMs, sealMs, floorMs), max(s.WatermarkMs, floorMs), true
	}
}

func (r *Replica) settledMs() int64 {
	if !r.state.CaughtUp {
		return 0
	}
	settled := r.state.FenceMs
	for _, t := range r.table.order {
		stored := t.Unfinished() && !t.dirty && t.keptBy&r.others() == r.others()
		// A record that a crash opened again below the floor could no longer be decided.
		closed := t.Closed() && !t.dirty
		if deadline := t.Tx.DeadlineMs(); deadline >= r.state.WatermarkMs && len(t.Accepted) > 0 && !closed && !stored {
			settled = min(settled, deadline)
		}
	}
	return settled
}

// forgotten reports whether a transaction that the node serves is below the floor
// with no branch left to commit. Unfinished commits are always in memory.
func (r *Replica) forgotten(id wire.TxID) bool {
	if id.DeadlineMs() >= r.state.WatermarkMs {
		return false
	}
	t := r.table.byID[id]
	return t == nil || !t.Unfinished()
}

// drop ends a forgotten transaction. Its record may go only once the floor is durable,
// and no archive needs it.
func (r *Replica) drop(t *txn) {
	r.resign(t)
	t.duty = duty{}
	if t.Tx.DeadlineMs() < r.durable.WatermarkMs && !t.Closed() && !t.blank() && !Archived(r.durable.Archives, &t.Record) {
		t.Record = acceptor.Record{Tx: t.Tx, Forgotten: true}
		r.table.note(r.now, t)
	}
}

// remind asks the peers to keep an unfinished commit. One of them may also be able
// to reach the resource, or know that the branch is done.
func (r *Replica) remind(t *txn) {
	to, deadline := r.others(), t.Tx.DeadlineMs()
	switch {
	case r.budget.keepBytes <= 0:
		return
	case deadline < r.state.FenceMs && deadline >= r.state.WatermarkMs && r.now >= t.keepAt && to&r.alive&^t.keptBy != 0:
		// The floor is waiting for those that have not answered.
		t.keepAt, to = r.now+heartbeatEvery, to&r.alive&^t.keptBy
	case r.now >= t.remindAt:
		t.remindAt = r.now + remindEvery
	default:
		return
	}
	r.budget.keepBytes -= mostBytes(&acceptor.Record{Decision: t.Decision})
	r.sendTo(to, 0, wire.Keep{Tx: t.Tx, Epoch: r.state.Members.Epoch, Decision: t.Decision})
}

func (r *Replica) onKeep(from Party, m wire.Keep) {
	if !r.current(from, m.Epoch) {
		return
	}
	if t := r.onDecided(from, wire.Decided{Tx: m.Tx, Decision: m.Decision}); t != nil {
		if t.dirty {
			r.table.force(r.now, t) // Kept must outlive a crash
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
		r.table.note(r.now, t)
	}
}
