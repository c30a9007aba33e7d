package lifetime

import "github.com/paxoscommit/paxoscommit/ballot"

// A page is a source's answer to the new members of an epoch.
type page struct {
	epoch             uint8 // zero if there is no page
	record            record
	caughtUp          bool // the source has caught up in the epoch
	fenced, watermark bool
}

// changeMembers has a member learn that the next epoch is chosen. The choice is
// one step here; Rivals shows that it has one winner.
func (x *stepper) changeMembers() {
	epoch := x.s.latest
	if int(epoch)+1 == len(x.members) {
		return
	}
	voters := x.those(&x.s, func(n *node) bool { return n.epoch == epoch && n.merged })
	if !x.majority(voters, epoch) && x.keeps(CompleteVoters) {
		return
	}
	for i := range x.size {
		if n := &x.s.nodes[i]; x.member(i, epoch) && n.epoch == epoch {
			x.t.latest++
			if n.fenced && x.keeps(FenceTravels) {
				x.t.newsFence |= 1 << x.t.latest
			}
			x.enter(i, x.t.latest)
			x.emit(choose, i, 0)
		}
	}
}

// enter takes node i to the epoch, unless it is there or beyond.
func (x *stepper) enter(i int, epoch uint8) {
	n := &x.t.nodes[i]
	if n.epoch >= epoch {
		return
	}
	n.epoch, n.merged, n.complete, n.sources = epoch, false, false, 0
	n.fenced = n.fenced || x.t.newsFence.has(epoch)
	if x.member(i, epoch) && x.member(i, epoch-1) {
		x.credit(n, i, false)
	}
}

// credit notes that n has merged from a source.
func (m *model) credit(n *node, source int, caughtUp bool) {
	n.sources = n.sources.With(ballot.Acceptor(source))
	if n.merged || caughtUp || m.majority(n.sources, n.epoch-1) {
		n.merged, n.sources = true, 0
	}
}

// transfer has node i enter an epoch of which it is a member, and merge in it.
// It may go on merging after it has begun to act, and be a source for others meanwhile.
func (x *stepper) transfer(i int) {
	for epoch := max(x.s.nodes[i].epoch, 1); epoch <= x.s.latest; epoch++ {
		if !x.member(i, epoch) {
			continue
		}
		if epoch == x.Born || epoch < x.s.latest || !x.keeps(MergeFirst) || x.members[epoch-1].Len() == 1 {
			x.enter(i, epoch) // which may matter even if no merge follows
			x.emit(enter, i, 0)
		}
		if n := &x.s.nodes[i]; n.epoch == epoch && n.complete && x.keeps(MergeEnds) {
			continue
		}
		for from := range x.size {
			if from == i {
				continue
			}
			if p, ok := x.answer(from, epoch); ok {
				x.merge(i, from, p)
				x.emit(merge, i, from)
			}
			if p := x.s.nodes[from].delayed; p.epoch == epoch {
				x.merge(i, from, p)
				x.emit(mergeLate, i, from)
			}
		}
	}
	if x.Delay && x.s.latest > 0 && x.those(&x.s, func(n *node) bool { return n.delayed.epoch != 0 }) == 0 {
		x.t.nodes[i].delayed, _ = x.answer(i, x.s.latest)
		x.emit(delay, i, 0)
	}
}

// answer returns what node i tells the new members of an epoch. If it is in a later one,
// they enter that instead.
func (x *stepper) answer(i int, epoch uint8) (page, bool) {
	n := &x.t.nodes[i]
	caughtUp := n.epoch == epoch && n.merged
	if n.epoch > epoch || (!x.member(i, epoch-1) && !caughtUp) {
		return page{}, false
	}
	if x.keeps(SourceEntered) {
		x.enter(i, epoch)
	}
	p := page{epoch: epoch, caughtUp: n.epoch == epoch && n.merged, fenced: n.fenced, watermark: n.watermark}
	if x.Born < epoch {
		p.record = n.memory
	}
	return p, true
}

func (x *stepper) merge(i, from int, p page) {
	x.enter(i, p.epoch)
	n := &x.t.nodes[i]
	x.run(n, merge, uint16(p.record))
	n.fenced = n.fenced || p.fenced
	if n.watermark || p.watermark {
		x.setWatermark(n)
	}
	n.disk = n.memory
	x.credit(n, from, p.caughtUp)
}
