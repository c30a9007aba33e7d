package sim

import (
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/wire"
)

// operate asks for one change of membership after another, and at times for several at
// once. It asks blindly: the nodes refuse what would not be safe.
func (w *world) operate() {
	if w.plan.spares == 0 {
		return
	}
	w.after(w.upTo(2*time.Second), func() {
		if w.calm {
			return
		}
		for range pick(w.rng, 1, 2, 4) {
			w.requestChange(w.node(pick(w.rng, w.oracle.members().Nodes...).Store))
		}
		w.operate()
	})
}

func (w *world) requestChange(n *node) {
	members := n.disk.state.Members
	change := wire.Change{Epoch: members.Epoch, Nodes: slices.Clone(members.Nodes)}
	for range min(pick(w.rng, 0, 1, 1, 2, 3), len(change.Nodes)) {
		i := w.rng.IntN(len(change.Nodes))
		change.Nodes = slices.Delete(change.Nodes, i, i+1)
	}
	for range pick(w.rng, 0, 1, 1, 2, 3) {
		newcomer := pick(w.rng, w.nodes...)
		if entry := (wire.Node{Name: newcomer.name, Store: newcomer.store}); !slices.Contains(change.Nodes, entry) {
			change.Nodes = slices.Insert(change.Nodes, w.rng.IntN(len(change.Nodes)+1), entry)
		}
	}
	if len(change.Nodes) < w.plan.least || len(change.Nodes) > ballot.MaxAcceptors {
		return
	}
	n.asked++
	n.after(w.anyScale(200*time.Millisecond), func() {
		n.post(func() {
			n.asked--
			err := n.replica.Change(change)
			w.logf("%s is asked for %v: %v", n.name, change, err)
			if err == nil {
				w.requestedAt = w.now
			}
		})
	})
}
