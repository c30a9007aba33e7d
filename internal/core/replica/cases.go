package replica

import (
	"errors"
	"fmt"
	"iter"
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/internal/core/sweep"
	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	// keeperSilence is how long a node goes by a keeper's last report on its resource.
	keeperSilence = 5 * time.Second
	// maxOverrides bounds the overrides that a node remembers, to refuse their opposites.
	maxOverrides = 1024
)

// A keptResource is one that an application sweeps, as its keeper last described it.
type keptResource struct {
	wire.Swept
	keeper  Party
	heardAt time.Duration
}

func (r *Replica) onSwept(from Party, m wire.Swept) {
	i := slices.IndexFunc(r.kept, func(k keptResource) bool { return k.Resource == m.Resource })
	if i < 0 {
		if len(r.kept) == limit.Resources {
			return
		}
		i = len(r.kept)
		r.kept = append(r.kept, keptResource{})
	}
	known := r.kept[i]
	// A resource may have several keepers. The report of one that has found cases is not
	// replaced by that of another, which may not have found them yet.
	if from != known.keeper && len(known.Cases) > 0 {
		return
	}
	for _, c := range m.Cases {
		if !slices.Contains(known.Cases, c) {
			r.out.Cases = append(r.out.Cases, Case{m.Resource, c})
		}
	}
	r.kept[i] = keptResource{m, from, r.now}
}

// cases yields the open cases of every resource, each with how long its doubt has lasted.
func (r *Replica) cases() iter.Seq2[Case, time.Duration] {
	return func(yield func(Case, time.Duration) bool) {
		for i, s := range r.sweeps {
			for c, since := range s.Cases() {
				if c := (Case{r.cfg.Resources[i], c}); r.stillOpen(c) && !yield(c, r.now-since) {
					return
				}
			}
		}
		for _, k := range r.kept {
			for _, c := range k.Cases {
				if c := (Case{k.Resource, c}); r.stillOpen(c) && !yield(c, 0) {
					return
				}
			}
		}
	}
}

// stillOpen reports false for the case of a commit that a peer has closed meanwhile.
func (r *Replica) stillOpen(c Case) bool {
	return c.Kind == wire.CaseHeld || len(r.waitingIn(r.table.byID[c.Tx], c.Resource)) > 0
}

// waitingIn returns the branches in a resource that a commit is waiting for. t may be nil.
func (r *Replica) waitingIn(t *txn, resource string) (branches []wire.Member) {
	if t == nil {
		return nil
	}
	for _, m := range t.Decision.Roster {
		if t.waitsFor(m, resource) {
			branches = append(branches, m)
		}
	}
	return branches
}

// ErrNoCase is the refusal of an override for which a node has nothing to do.
var ErrNoCase = errors.New("nothing of the transaction waits for an operator in that resource")

// Override closes a case on an operator's word. A held branch is finished with the
// outcome, and a commit stops waiting for a branch that is lost or out of reach. It
// never contradicts what the node knows, and never decides a transaction.
func (r *Replica) Override(m wire.Override) error {
	if !r.serves(m.Tx) {
		return errors.New("this node is not a serving member, or lacks the transaction's records")
	}
	known := knownDecision(r.table.peek(m.Tx)).Outcome
	earlier := slices.IndexFunc(r.overrides, func(o wire.Override) bool { return o.Tx == m.Tx })
	switch {
	case known != wire.Undecided && known != m.Outcome:
		return fmt.Errorf("the transaction is known to have %v", known)
	case earlier >= 0 && r.overrides[earlier].Outcome != m.Outcome:
		return fmt.Errorf("an operator has closed the transaction as %v", r.overrides[earlier].Outcome)
	case known == wire.Undecided && !r.forgotten(m.Tx):
		return ErrNoCase
	}
	changed := r.stopWaiting(m)
	for i := range r.endpointsOf(m.Resource) {
		if r.sweeps[i].Override(m.Tx, m.Outcome) {
			changed = true
		}
	}
	for _, k := range r.kept {
		if k.Resource == m.Resource && slices.Contains(k.Cases, wire.Case{Tx: m.Tx, Kind: wire.CaseHeld}) {
			r.send(k.keeper, m)
			changed = true
		}
	}
	if !changed {
		return ErrNoCase
	}
	r.overrides = appendBounded(r.overrides, m, maxOverrides)
	return nil
}

// appendBounded appends an element, and drops the oldest so that at most limit remain.
func appendBounded[T any](list []T, element T, limit int) []T {
	excess := max(len(list)+1-limit, 0)
	return append(list[excess:], element)
}

// stopWaiting notes a commit's branches in a resource as finished, unless the node can
// finish them itself, and reports whether there were any.
func (r *Replica) stopWaiting(m wire.Override) (changed bool) {
	t := r.table.byID[m.Tx]
	for _, b := range r.waitingIn(t, m.Resource) {
		if !r.withinReach(m.Tx, b) && t.Finish(b.Branch) {
			changed = true
		}
	}
	if changed {
		r.table.writeNow(r.now, t)
		r.sendPeers(finished(t))
	}
	return changed
}

// withinReach reports whether one of this node's sweeps will finish a branch of a commit unaided.
func (r *Replica) withinReach(id wire.TxID, m wire.Member) bool {
	for i := range r.endpointsOf(m.Resource) {
		if canFinish(r.sweeps[i], id, m) {
			return true
		}
	}
	return false
}

func canFinish(s *sweep.Sweep, id wire.TxID, m wire.Member) bool {
	if s.HasCase(wire.Case{Tx: id, Kind: wire.CaseLost}) || s.HasCase(wire.Case{Tx: id, Kind: wire.CaseUnproven}) {
		return false
	}
	finding := sweep.Weigh(s.Last(), m)
	return s.Status(m.Resource).Reachable && finding != sweep.Elsewhere && finding != sweep.Superseded
}

func (r *Replica) overridden(id wire.TxID, resource string) bool {
	return slices.ContainsFunc(r.overrides, func(o wire.Override) bool { return o.Tx == id && o.Resource == resource })
}

// countCases returns how many cases each resource has.
func (r *Replica) countCases() map[string]uint32 {
	counts := make(map[string]uint32)
	for c := range r.cases() {
		counts[c.Resource]++
	}
	return counts
}
