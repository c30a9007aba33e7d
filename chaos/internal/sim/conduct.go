package sim

import (
	"math/bits"
	"slices"

	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/wire"
)

// This part of the oracle checks what a node says and stores.

func (o *oracle) nodeSent(n *node, m wire.Message) {
	switch m.(type) {
	case wire.Progress, wire.Heartbeat, wire.Pulse, wire.Membership, wire.Resources:
	default:
		if n.oldCopy {
			violate("invariant 8: %s, on an old copy of its store, sent %T", n.name, m)
		}
	}
	switch m := m.(type) {
	case wire.Phase1a:
		o.of(m.Tx).led(leadership{m.Bal, n.store, n.disk.boot})
	case wire.Phase2a:
		o.proposed(m)
	case wire.Phase1b:
		if rec := n.disk.records[m.Tx]; !n.past(m.Tx) && (rec == nil || rec.MBal.Less(m.MBal)) {
			violate("invariant 3: %s promised %v in %v before that was synced", n.name, m.MBal, m.Tx)
		}
		o.told(n, wire.Report{Tx: m.Tx, Epoch: wire.Epoch(m.MBal.Epoch), MBal: m.MBal, Accepted: m.Accepted})
	case wire.Phase2b:
		o.voted(n, m)
	case wire.Report:
		o.told(n, m)
		o.decided(n, m.Tx, m.Decision)
	case wire.Notice:
		o.told(n, m.Report)
		o.decided(n, m.Report.Tx, m.Report.Decision)
		o.knows(n, m.Report.Tx, m.Known)
	case wire.Decided:
		o.decided(n, m.Tx, m.Decision)
	case wire.Keep:
		o.decided(n, m.Tx, m.Decision)
	case wire.Kept:
		if rec := n.disk.records[m.Tx]; !n.past(m.Tx) && (rec == nil || rec.Decision.Outcome == wire.Undecided) {
			violate("invariant 3: %s says that it keeps %v before that was synced", n.name, m.Tx)
		}
	case wire.Forgotten:
		o.forgot(n, o.of(m.Tx))
	case wire.Recalled:
		o.decided(n, m.Tx, m.Decision)
	case wire.Change2a:
		o.proposedChange(m)
	case wire.Change2b:
		o.changes[slices.IndexFunc(o.changes, func(c change) bool { return c.Bal == m.Bal })].by |= 1 << n.store
	}
}

// past reports whether the node's disk may have dropped the transaction.
func (n *node) past(id wire.TxID) bool { return id.DeadlineMs() < n.disk.state.WatermarkMs }

func (o *oracle) voted(n *node, m wire.Phase2b) {
	h := o.of(m.Tx)
	if m.Bal.Less(h.promised[n.store]) {
		violate("%s broke its promise of %v in %v by accepting at %v", n.name, h.promised[n.store], h.id, m.Bal)
	}
	if m.Bal.IsZero() && m.Tx.DeadlineMs() < n.fenceMs {
		violate("%s accepted ballot 0 in %v, below its fence", n.name, h.id)
	}
	for _, v := range m.Votes {
		covers := func(a wire.Accepted) bool { return a.Vote.Instance == v.Instance && !a.Bal.Less(m.Bal) }
		if rec := n.disk.records[m.Tx]; !n.past(m.Tx) && (rec == nil || !slices.ContainsFunc(rec.Accepted, covers)) {
			violate("invariant 3: %s accepted %v in %v before that was synced", n.name, v, m.Tx)
		}
		o.accepted(n, m.Epoch, h, wire.Accepted{Bal: m.Bal, Vote: v})
	}
}

// told counts what the node could as well have accepted just now, and what it cannot
// have been given by a state transfer.
func (o *oracle) told(n *node, m wire.Report) {
	h := o.of(m.Tx)
	if h.promised[n.store].Less(m.MBal) {
		h.promised[n.store] = m.MBal
	}
	for _, a := range m.Accepted {
		if m.Tx.Epoch == m.Epoch || a.Bal == m.MBal {
			o.accepted(n, m.Epoch, h, a)
		}
	}
}

func (o *oracle) decided(n *node, id wire.TxID, d wire.Decision) {
	if truth := o.of(id).truth(); d.Outcome != wire.Undecided && !truth.Equal(d) {
		violate("AC1: %s says that %v is %v, and it is %v", n.name, id, d, truth)
	}
}

// knows checks what a node has gathered of a transaction, from itself and from its peers.
func (o *oracle) knows(n *node, id wire.TxID, known wire.Decision) {
	h := o.of(id)
	if truth := h.truth().Outcome; known.Outcome != wire.Undecided && known.Outcome != truth {
		violate("AC1: %s has heard that %v is %v, and it is %v", n.name, id, known.Outcome, truth)
	}
	if known.Roster != nil {
		h.proposed(n, wire.Accepted{Vote: wire.Vote{Value: wire.ValuePrepared, Roster: known.Roster}})
	}
}

func (o *oracle) forgot(n *node, h *history) {
	truth := h.truth()
	h.doomed = h.doomed || truth.Outcome == wire.Undecided
	for _, m := range truth.Roster {
		if !h.done(m.Branch) {
			violate("%s has forgotten %v, and branch %d is yet to commit", n.name, h.id, m.Branch)
		}
	}
}

// stored sees a record become durable.
func (o *oracle) stored(n *node, before, rec *record) {
	h := o.of(rec.Tx)
	if rec.Forgotten && !n.past(rec.Tx) {
		violate("%s dropped %v before its watermark was synced", n.name, rec.Tx)
	}
	if before != nil && rec.MBal.Less(before.MBal) && !n.past(rec.Tx) {
		violate("%s lowered its promise in %v from %v to %v", n.name, rec.Tx, before.MBal, rec.MBal)
	}
	for _, a := range rec.Accepted {
		h.proposed(n, a)
		if n.disk.nextState == nil && rec.Tx.Epoch == n.disk.state.Members.Epoch {
			o.accepted(n, rec.Tx.Epoch, h, a)
		}
	}
	for _, b := range rec.Finished {
		if !h.done(b) {
			violate("%s takes branch %d of %v for finished, and it has not safely committed", n.name, b, rec.Tx)
		}
	}
}

func (o *oracle) storedState(n *node, before, s replica.State) {
	if s.RolledBack && !n.oldCopy {
		violate("%s takes its store for an old copy, and it is not", n.name)
	}
	if s.FenceMs < before.FenceMs || s.WatermarkMs < before.WatermarkMs || s.WatermarkMs > s.FenceMs {
		violate("%s went from fence %d and watermark %d to %d and %d", n.name, before.FenceMs, before.WatermarkMs, s.FenceMs, s.WatermarkMs)
	}
	if kept := epochMs + (n.w.now - n.w.plan.retention).Milliseconds(); n.w.plan.quiet() && s.WatermarkMs > kept {
		violate("%s forgets %d ms before the retention has passed", n.name, s.WatermarkMs-kept)
	}
	if s.WatermarkMs > o.watermarkMs {
		o.raiseWatermark(n.w, s)
	}
	if int(s.Members.Epoch) > len(o.epochs) {
		n.w.logf("epoch %d has the nodes %v", s.Members.Epoch, s.Members.Nodes)
		o.epochs = append(o.epochs, s.Members)
	}
	if first := o.epochs[s.Members.Epoch-1]; !slices.Equal(first.Nodes, s.Members.Nodes) {
		violate("invariant 7: epoch %d has both %v and %v", first.Epoch, first.Nodes, s.Members.Nodes)
	}
}

// raiseWatermark checks what a watermark stands for.
func (o *oracle) raiseWatermark(w *world, s replica.State) {
	for _, h := range o.all {
		if deadline := h.id.DeadlineMs(); deadline < o.watermarkMs || deadline >= s.WatermarkMs {
			continue
		}
		if !slices.ContainsFunc(h.truth().Roster, func(m wire.Member) bool { return !h.done(m.Branch) }) {
			continue
		}
		for _, m := range s.Members.Nodes {
			if n := w.node(m.Store); !n.oldCopy && (n.disk.records[h.id] == nil || !n.disk.records[h.id].Unfinished()) {
				violate("the watermark has passed %v, an unfinished commit that %s has not stored", h.id, n.name)
			}
		}
	}
	o.watermarkMs = s.WatermarkMs
}

// A change is a proposal for the next membership, and the stores that have accepted it.
type change struct {
	wire.Change2a
	by uint32
}

func (o *oracle) proposedChange(m wire.Change2a) {
	for _, c := range o.changes {
		chosen := 2*bits.OnesCount32(c.by) > len(o.epochs[c.Bal.Epoch-1].Nodes)
		if (c.Bal == m.Bal || (chosen && c.Bal.Epoch == m.Bal.Epoch && c.Bal.Less(m.Bal))) && !slices.Equal(c.Nodes, m.Nodes) {
			violate("invariant 7: %v is proposed at ballot %v, after %v at %v", m.Nodes, m.Bal, c.Nodes, c.Bal)
		}
	}
	o.changes = append(o.changes, change{Change2a: m})
}
