package sim

import (
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/wire"
)

// This file plays the operator who closes cases, and checks that none is opened in vain.

// opened sees a node report a case.
func (o *oracle) opened(n *node, c replica.Case) {
	w, h := n.w, o.of(c.Tx)
	w.logf("%s reports %v in %s as %v", n.name, c.Tx, c.Resource, c.Kind)
	if c.Kind != wire.CaseHeld && h.truth().Outcome != wire.Committed {
		violate("%s reports a branch of %v as %v, and it has not committed", n.name, c.Tx, c.Kind)
	}
	// A gateway knows only roughly where a branch was prepared, so it may raise a false alarm.
	rough := c.Tx.Caller == wire.CallerHTTP && w.plan.replication == asynchronous
	lacks := func(m wire.Member) bool {
		_, has := w.resource(c.Resource).primary.outcomes[wire.XID{Tx: c.Tx, Branch: m.Branch}]
		return m.Resource == c.Resource && !has
	}
	if c.Kind == wire.CaseLost && !rough && !slices.ContainsFunc(h.truth().Roster, lacks) {
		violate("%s reports a branch of %v as lost, and the primary of %s has it", n.name, c.Tx, c.Resource)
	}
}

// giveUp has the operator close the commits that have waited long, in the belief that their
// resources are gone for good. They are not, so the branches come back.
func (w *world) giveUp(n *node) {
	n.after(0, func() {
		n.post(func() {
			for _, d := range n.replica.Doubts() {
				if d.Outcome == wire.Committed && d.Age > 4*time.Second && len(d.Waiting) > 0 {
					w.oracle.of(d.Tx).disturbed = true
					w.closeCase(n, replica.Case{Resource: d.Waiting[0], Case: wire.Case{Tx: d.Tx, Kind: wire.CaseLost}})
				}
			}
		})
	})
}

// closeCases has the operator, who knows the truth, close whatever the nodes show.
func (w *world) closeCases() {
	for _, n := range w.nodes {
		if !n.up {
			continue
		}
		n.post(func() {
			for _, d := range n.replica.Doubts() {
				for _, c := range d.Cases {
					w.closeCase(n, c)
				}
			}
		})
	}
}

func (w *world) closeCase(n *node, c replica.Case) {
	h, r := w.oracle.of(c.Tx), w.resource(c.Resource)
	truth, outcome := h.truth(), wire.Aborted
	var onRoster []wire.Instance
	for _, m := range truth.Roster {
		if m.Resource == c.Resource {
			onRoster, outcome = append(onRoster, m.Branch), wire.Committed
		}
	}
	stray := func(x wire.XID) bool { return x.Tx == c.Tx && !slices.Contains(onRoster, x.Branch) }
	if c.Kind == wire.CaseHeld && truth.Outcome == wire.Committed && slices.ContainsFunc(r.primary.prepared, stray) {
		// No one outcome suits all of its branches, so the operator finishes the strays by hand.
		for _, xid := range slices.DeleteFunc(slices.Clone(r.primary.prepared), func(x wire.XID) bool { return !stray(x) }) {
			r.primary.append(entry{xid, rolledBack})
		}
		return
	}
	if c.Kind == wire.CaseHeld && w.shouldRollBackUnaided(h) {
		violate("AC5: %s holds a branch of %v in %s for the operator, and it cannot have come back", n.name, c.Tx, c.Resource)
	}
	err := n.replica.Override(wire.Override{Tx: c.Tx, Resource: c.Resource, Outcome: outcome})
	w.logf("the operator has %s close %v in %s as %v: %v", n.name, c.Tx, c.Resource, outcome, err)
	if err == nil && c.Kind != wire.CaseHeld {
		h.closed = append(h.closed, onRoster...)
	}
	if err == nil {
		w.result.Closed++
	}
}

// shouldRollBackUnaided reports whether nothing has happened that excuses a held branch.
func (w *world) shouldRollBackUnaided(h *history) bool {
	excuses := []fault{clockJump, everyClockJumps, fullDisk, impostor}
	excused := slices.ContainsFunc(w.plan.faults, func(f fault) bool { return slices.Contains(excuses, f) })
	lossy := w.plan.replication == asynchronous && w.result.Failovers > 0
	return !excused && !lossy && !h.disturbed && len(w.oracle.epochs) == 1 && !w.plan.private
}
