package replica

import (
	"cmp"
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/wire"
)

// doubtAfter is how long a branch may stay prepared before it counts as in doubt.
const doubtAfter = time.Second

// A Doubt is a transaction that is left to the nodes and not yet finished, or has
// a branch that has been prepared for over a second. It travels as JSON between versions,
// under these field names, as do Case and TxState.
type Doubt struct {
	Tx      wire.TxID
	Outcome wire.Outcome // as far as this node knows
	Age     time.Duration
	Waiting []string // the resources that hold a branch, or are yet to commit one
	Cases   []Case   `json:",omitempty"`
}

// Doubts returns what is in doubt, by deadline and then by id.
func (r *Replica) Doubts() []Doubt {
	var doubts []Doubt
	index := make(map[wire.TxID]int)
	note := func(id wire.TxID, age time.Duration, waiting ...string) {
		i, known := index[id]
		if !known {
			i = len(doubts)
			index[id] = i
			doubts = append(doubts, Doubt{Tx: id})
		}
		d := &doubts[i]
		if t := r.table.byID[id]; t != nil {
			d.Outcome = t.Decision.Outcome
		}
		d.Age = max(d.Age, age)
		d.Waiting = slices.Compact(slices.Sorted(slices.Values(append(d.Waiting, waiting...))))
	}
	if !r.member {
		return nil
	}
	for _, t := range r.table.order {
		if t.recovering || t.Unfinished() {
			note(t.Tx, r.now-t.loadedAt)
		}
		for _, m := range t.Decision.Roster {
			if !slices.Contains(t.Finished, m.Branch) {
				note(t.Tx, 0, m.Resource)
			}
		}
	}
	for i, s := range r.sweeps {
		// A listing that has grown old may have caught healthy branches in passing.
		current := s.Status(r.cfg.Resources[i]).Reachable
		for xid, held := range s.Held() {
			if held > doubtAfter || (current && r.orphaned(xid.Tx, r.now-held)) {
				note(xid.Tx, held, r.cfg.Resources[i])
			}
		}
	}
	for c, age := range r.cases() {
		note(c.Tx, age, c.Resource)
		d := &doubts[index[c.Tx]]
		d.Cases = append(d.Cases, c)
	}
	slices.SortFunc(doubts, func(a, b Doubt) int { return CompareIDs(a.Tx, b.Tx) })
	return doubts
}

// CompareIDs is the order of Doubts.
func CompareIDs(a, b wire.TxID) int {
	return cmp.Or(
		cmp.Compare(a.DeadlineMs(), b.DeadlineMs()), cmp.Compare(a.Initiator, b.Initiator), cmp.Compare(a.Counter, b.Counter),
		cmp.Compare(a.TimeoutMs, b.TimeoutMs), cmp.Compare(a.Caller, b.Caller), cmp.Compare(a.Epoch, b.Epoch))
}

// A TxState is what a node holds about one transaction.
type TxState struct {
	Report wire.Report
	// Serves says that Report is all that the node must know, so that its votes count.
	Serves     bool
	Forgotten  bool
	Recovering bool
	Cases      []Case `json:",omitempty"`
	// Heard is what the peers have told the node; see Known.
	Heard wire.Decision `json:",omitzero"`
}

// TxState returns what the node holds of a transaction, and changes nothing. It may
// show votes that the round is yet to sync.
func (r *Replica) TxState(id wire.TxID) TxState {
	rec := r.table.peek(id)
	d := TxState{Report: rec.Report(r.state.Members.Epoch), Serves: r.serves(id), Heard: rec.Heard}
	d.Forgotten = d.Serves && r.forgotten(id)
	if t := r.table.byID[id]; t != nil {
		d.Recovering = t.recovering
	}
	for c := range r.cases() {
		if c.Tx == id {
			d.Cases = append(d.Cases, c)
		}
	}
	return d
}

// Status describes the node and its resources.
func (r *Replica) Status() wire.Status {
	return wire.Status{
		InDoubt:   uint32(len(r.Doubts())),
		Epoch:     r.state.Members.Epoch,
		Whole:     r.durable.CaughtUp && r.state.CaughtUp,
		Fresh:     !r.state.EverMember,
		Open:      uint32(len(r.table.order)),
		Refusing:  r.refusing(),
		SealMs:    r.state.FenceMs,
		FloorMs:   r.state.WatermarkMs,
		HorizonMs: r.horizon.ms,
		Resources: r.resourceStatuses(),
	}
}

// resourceStatuses describes the node's own resources in their order, and then the kept
// ones that have cases.
func (r *Replica) resourceStatuses() (statuses []wire.ResourceStatus) {
	cases := r.countCases()
	damaged := make(map[string]uint32)
	for i, s := range r.sweeps {
		damaged[r.cfg.Resources[i]] += s.Status("").Damaged
	}
	for _, i := range r.shown() {
		status := r.sweeps[i].Status(r.cfg.Resources[i])
		status.Held, status.Damaged = cases[status.Name], damaged[status.Name]
		statuses = append(statuses, status)
	}
	for _, k := range r.kept {
		if cases[k.Resource] > 0 && !slices.Contains(r.cfg.Resources, k.Resource) {
			statuses = append(statuses, wire.ResourceStatus{Name: k.Resource, Reachable: true, Store: k.Store, Held: cases[k.Resource]})
		}
	}
	return statuses[:min(len(statuses), limit.Resources)]
}
