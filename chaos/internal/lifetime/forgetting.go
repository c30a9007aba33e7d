package lifetime

import (
	"math/bits"
	"slices"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A branch is its state in its resource. The second one's PREPARE may land at any
// time, and either resource may be down for any time.
type branch uint8

const (
	prepared branch = iota
	working
	committed
	rolledBack
)

var allCommitted = [2]branch{committed, committed}

// runBranches finishes the first branch that is prepared; the two are alike. A
// reported abort needs no step: it already counts as a rollback.
func (x *stepper) runBranches() {
	if x.s.branches[1] == working {
		x.t.branches[1] = prepared
		x.emit(prepare, 1, 0)
	}
	b := slices.Index(x.s.branches[:], prepared)
	if b >= 0 && x.s.reported&commit != 0 {
		found := rm.FoundPrepared(roster[b].Branch)
		found.Receive(decision(wire.Committed))
		x.t.branches[b] = rolledBack
		if found.Outcome() == wire.Committed {
			x.t.branches[b] = committed
		}
		x.emit(applyCommit, b, 0)
	}
	for i := range x.size {
		if b >= 0 && x.hasForgotten(&x.s, i) {
			x.t.branches[b] = rolledBack
			x.emit(sweep, i, b)
		}
		if !x.keeps(Unknown) && x.hasForgotten(&x.s, i) {
			x.t.reported |= abort
			x.emit(presumeAbort, i, 0)
		}
	}
}

// hasForgotten reports whether node i answers Forgotten, and rolls back what it finds.
func (m *model) hasForgotten(s *state, i int) bool {
	return s.nodes[i].watermark && s.nodes[i].memory == 0 && m.acts(s, i)
}

// note has node i learn, sync and lose what needs no forced write. It takes a
// decision from any epoch, which is more than a real node does.
func (x *stepper) note(i int) {
	n := &x.t.nodes[i]
	n.memory = n.disk
	x.emit(crash, i, 0)
	n.disk = n.memory
	x.emit(flush, i, 0)
	if !x.acts(&x.s, i) {
		return
	}
	for _, o := range [...]wire.Outcome{wire.Committed, wire.Aborted} {
		if x.s.reported == 1<<o && !n.watermark && (x.Crashes || o == wire.Committed) {
			x.run(n, learn, uint16(o))
			if !x.Crashes {
				n.disk = n.memory
			}
			x.emit(learn, i, int(o))
		}
	}
	if x.s.branches == allCommitted && (x.Crashes || n.watermark) {
		x.finish(i, finish, 0)
	}
	for from := range x.size {
		if x.hasForgotten(&x.s, from) && x.committed(n.memory) && (x.Crashes || n.watermark) {
			x.finish(i, hearForgotten, from)
		}
	}
}

func (x *stepper) finish(i int, v verb, from int) {
	n := &x.t.nodes[i]
	x.run(n, finish, 0)
	if n.watermark {
		x.setWatermark(n)
	}
	x.emit(v, i, from)
}

// forget has node i release the transaction, and raise its watermark.
func (x *stepper) forget(i int) {
	n, epoch := &x.t.nodes[i], x.s.nodes[i].epoch
	if n.watermark {
		return
	}
	if x.s.watermarks != 0 {
		if first := uint8(bits.TrailingZeros8(uint8(x.s.watermarks))); x.keeps(WatermarkNamesEpoch) {
			x.enter(i, first)
		}
		x.setWatermark(n)
		x.emit(hearWatermark, i, 0)
	}
	if !n.merged || x.moot(&x.s, epoch) {
		return
	}
	if x.canRelease(i) {
		n.fenced, n.complete = n.fenced || x.keeps(Fence), epoch > 0
		n.released |= 1 << epoch
		x.emit(release, i, 0)
	}
	said := x.those(&x.s, func(n *node) bool { return n.released.has(epoch) })
	if said == x.members[epoch] || (x.majority(said, epoch) && !x.keeps(AllRelease)) {
		x.setWatermark(n)
		x.t.watermarks = 1 << epoch
		x.emit(raiseWatermark, i, 0)
	}
}

// canRelease holds back only a node that has accepted something: there is such a
// node for every commit.
func (x *stepper) canRelease(i int) bool {
	if !x.Crashes && (x.s.reported == abort || x.s.branches == allCommitted) {
		return true
	}
	n := &x.s.nodes[i]
	acked := x.those(&x.s, func(peer *node) bool { return peer.acked.has(n.epoch) })
	if !x.keeps(OwnAck) {
		acked = acked.With(ballot.Acceptor(i))
	}
	r := x.record(n.memory)
	return len(r.Accepted) == 0 || r.Closed() || (x.committed(n.memory) && acked == x.members[n.epoch])
}

// setWatermark drops n's record, unless that is a commit with an unfinished branch.
func (m *model) setWatermark(n *node) {
	m.run(n, raiseWatermark, 0)
	n.disk, n.fenced, n.watermark = n.memory, true, true
}

// moot reports whether nothing more can come of releasing the transaction in an epoch:
// the watermark has reached that epoch, or a member has left it without releasing.
func (m *model) moot(s *state, epoch uint8) bool {
	silent := m.those(s, func(n *node) bool { return n.epoch > epoch && !n.released.has(epoch) })
	return s.watermarks&(2<<epoch-1) != 0 || silent&m.members[epoch] != 0
}

// tidy erases what can have no more effect: words about an epoch that is moot, and
// all that is behind a synced decision but whether the node had accepted anything.
func (m *model) tidy(s *state) {
	var moot epochSet
	for epoch := range s.latest + 1 {
		if m.moot(s, epoch) {
			moot |= 1 << epoch
		}
	}
	for i := range m.size {
		n := &s.nodes[i]
		n.released, n.acked = n.released&^moot, n.acked&^moot
		if m.record(n.disk).Decision.Outcome != wire.Undecided {
			n.memory, n.disk = m.apply(input{to: n.memory, verb: flush}).next, m.apply(input{to: n.disk, verb: flush}).next
		}
	}
}
