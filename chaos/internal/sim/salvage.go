package sim

import (
	"maps"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/core/salvage"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// This file asks, at many moments of a run, what salvage would say if only a minority of the nodes
// were left. It works on copies and has random numbers of its own, so the run goes on undisturbed,
// and the other nodes are in effect only cut off.

const salvageEvery = 700 * time.Millisecond

// Salvaged counts what salvage has said.
type Salvaged struct {
	Commits, Rollbacks, CannotTell int
	ByDatabase                     int // the verdicts on transactions whose outcome no survivor knew
	ByNotice                       int // those that a survivor with no vote and no decision has proved
	Strays                         int // branches off the roster
	Contradictions                 int
	Repeated                       int // verdicts of a second run, after a first that finished some branches
}

// Add adds the counts of another run.
func (s *Salvaged) Add(t Salvaged) {
	s.Commits += t.Commits
	s.Rollbacks += t.Rollbacks
	s.CannotTell += t.CannotTell
	s.ByDatabase += t.ByDatabase
	s.ByNotice += t.ByNotice
	s.Strays += t.Strays
	s.Contradictions += t.Contradictions
	s.Repeated += t.Repeated
}

// A disaster is the part of the world that one operator is left with.
type disaster struct {
	w         *world
	rng       *rand.Rand
	survivors []*node
	sites     []site
	// misleading says that a database may contradict the truth: it was restored, or is a former primary.
	misleading bool
	byHand     map[wire.TxID]bool // a branch has been finished against the outcome
}

// A site is a copy of the server that a resource's URL leads to.
type site struct {
	*server
	resource  string
	startedMs int64
}

func (w *world) salvageRepeatedly(rng *rand.Rand) {
	w.after(time.Duration(rng.Int64N(int64(2*salvageEvery))), func() {
		if !w.calm {
			w.drawDisaster(rng).salvage()
			w.salvageRepeatedly(rng)
		}
	})
}

// drawDisaster picks the survivors among all nodes, so they may be former members or old copies.
func (w *world) drawDisaster(rng *rand.Rand) *disaster {
	d := &disaster{w: w, rng: rng, byHand: make(map[wire.TxID]bool)}
	minority := max(len(w.oracle.members().Nodes)/2, 1)
	for _, i := range rng.Perm(len(w.nodes))[:1+rng.IntN(minority)] {
		d.survivors = append(d.survivors, w.nodes[i])
	}
	for _, r := range w.resources {
		s := site{r.primary.copyUpTo(len(r.primary.log)), r.name, epochMs + r.startedAt.Milliseconds()}
		switch rng.IntN(10) {
		case 0:
			continue // it cannot be reached
		case 1:
			s.server, s.startedMs = d.restored(r.primary), epochMs+(w.now+limitOfSkew).Milliseconds()
			d.misleading = true
		case 2:
			// With a synchronous standby, a former primary cannot confirm a listing.
			if r.former != nil && w.plan.replication == asynchronous {
				s.server = r.former.copyUpTo(len(r.former.log))
				d.misleading = true
			}
		}
		d.sites = append(d.sites, s)
	}
	return d
}

// limitOfSkew is more than any clock is wrong by. Only a clock can tell a restored server from one
// that has run all along, so the check assumes that the restore is seen to be later than the transaction.
const limitOfSkew = 48 * time.Hour

// copyUpTo returns a server of the same term, with the first entries of the log.
func (s *server) copyUpTo(entries int) *server {
	c := newServer(s.store, s.term)
	c.run, c.ancestors = s.run, s.ancestors
	if entries == len(s.log) {
		c.log, c.prepared, c.outcomes = slices.Clip(s.log), slices.Clone(s.prepared), maps.Clone(s.outcomes)
		return c
	}
	for _, e := range s.log[:entries] {
		c.append(e)
	}
	return c
}

// restored starts a server from a recent snapshot. Others' work then takes the serials that it has lost.
func (d *disaster) restored(s *server) *server {
	c := s.copyUpTo(max(len(s.log)-d.rng.IntN(30), 0))
	for len(c.log) < len(s.log) {
		c.log = append(c.log, entry{step: pick(d.rng, worked, committed)})
	}
	return c
}

// salvage judges, finishes some of what is proved, and judges again from less evidence.
func (d *disaster) salvage() {
	first := d.judge()
	for _, v := range first {
		d.finishSome(v)
	}
	if d.rng.IntN(2) == 0 && len(d.sites) > 0 {
		d.sites = d.sites[1:]
	}
	if len(first) > 0 {
		d.w.result.Salvaged.Repeated += len(d.judge())
	}
}

// finishSome carries out about half of a verdict's orders. Now and then an operator does the opposite of one.
func (d *disaster) finishSome(v salvage.Verdict) {
	steps := map[wire.Outcome][2]step{wire.Committed: {committed, rolledBack}, wire.Aborted: {rolledBack, committed}}
	for _, b := range v.Branches {
		if b.Order == wire.Undecided || d.rng.IntN(2) == 0 {
			continue
		}
		step := steps[b.Order][0]
		if d.rng.IntN(8) == 0 {
			step, d.byHand[v.Tx] = steps[b.Order][1], true
		}
		d.sites[slices.IndexFunc(d.sites, func(s site) bool { return s.resource == b.Resource })].append(entry{b.XID, step})
	}
}

// gather collects the evidence as the command does. A survivor has only what it has synced.
func (d *disaster) gather() (e salvage.Evidence) {
	for _, s := range d.sites {
		e.Databases = append(e.Databases, salvage.Database{
			Resource: s.resource, StartedMs: s.startedMs, Outcomes: make(map[uint64]wire.Outcome),
			Listing: rm.Listing{
				Store: s.store, Branches: s.prepared, Complete: true,
				History: rm.History{Run: s.run, Term: s.term, Position: uint64(len(s.log)), Ancestors: s.ancestors},
			},
		})
	}
	listed := e.Transactions()
	for _, n := range d.survivors {
		s := salvage.Survivor{Name: n.name, FenceMs: n.disk.state.FenceMs, Records: make(map[wire.TxID]salvage.Record)}
		for _, id := range n.disk.keys {
			if rec := n.disk.records[id]; !rec.Closed() || slices.Contains(listed, id) {
				s.Records[id] = salvage.RecordOf(rec)
			}
		}
		e.Survivors = append(e.Survivors, s)
	}
	for i, s := range d.sites {
		for _, serial := range e.Serials(s.resource) {
			e.Databases[i].Outcomes[serial] = s.outcomeOf(serial)
		}
	}
	return e
}

func (d *disaster) judge() []salvage.Verdict {
	e := d.gather()
	verdicts := salvage.Judge(e)
	for _, v := range verdicts {
		knows := func(s salvage.Survivor) bool { return s.Records[v.Tx].Known.Outcome != wire.Undecided }
		survivorKnows := slices.ContainsFunc(e.Survivors, knows)
		// If the only trace of the outcome is a branch that was finished against it, nobody can tell.
		if survivorKnows || !d.byHand[v.Tx] {
			d.check(v)
			d.count(v, survivorKnows)
		}
	}
	return verdicts
}

// check holds a verdict against what is settled already, so that nothing later can make it wrong.
func (d *disaster) check(v salvage.Verdict) {
	h := d.w.oracle.of(v.Tx)
	truth := h.truth()
	if truth.Outcome == wire.Undecided && v.Outcome == wire.Aborted && v.Tx.DeadlineMs() < d.w.oracle.watermarkMs {
		truth.Outcome, h.doomed = wire.Aborted, true
	}
	switch {
	case h.direct:
		violate("salvage has a verdict on %v, which has committed in one phase", v.Tx)
	case v.Outcome != wire.Undecided && v.Outcome != truth.Outcome:
		violate("salvage calls it proved that %v has %v, and it is %v: %q", v.Tx, v.Outcome, truth.Outcome, v.Evidence)
	case v.Contradicted && !d.misleading && !d.byHand[v.Tx]:
		violate("salvage finds a contradiction in %v, where there is none: %q", v.Tx, v.Evidence)
	}
	for _, b := range v.Branches {
		if b.Order != wire.Undecided && b.Order != h.due(b.XID.Branch, truth) {
			violate("salvage would make %v %v, and it must be %v: %q", b.XID, b.Order, h.due(b.XID.Branch, truth), v.Evidence)
		}
		if b.State == salvage.RolledBack && v.Outcome == wire.Committed || b.State == salvage.Committed && v.Outcome == wire.Aborted {
			violate("salvage has resolved a contradiction in %v: %q", v.Tx, v.Evidence)
		}
	}
}

// due returns how a branch must end, or Undecided if it may yet go either way.
func (h *history) due(branch wire.Instance, truth wire.Decision) wire.Outcome {
	proposed := h.proposal(ballot.Ballot{}, wire.RosterInstance)
	if proposed != nil && !slices.ContainsFunc(proposed.Vote.Roster, func(m wire.Member) bool { return m.Branch == branch }) {
		return wire.Aborted
	}
	return truth.Outcome
}

func (d *disaster) count(v salvage.Verdict, survivorKnows bool) {
	counts := &d.w.result.Salvaged
	switch v.Outcome {
	case wire.Committed:
		counts.Commits++
	case wire.Aborted:
		counts.Rollbacks++
	default:
		counts.CannotTell++
	}
	onlyHeard := func(n *node) bool {
		rec := n.disk.records[v.Tx]
		return rec != nil && rec.Roster() == nil && rec.Heard.Outcome == wire.Committed
	}
	switch {
	case v.Contradicted:
		counts.Contradictions++
	case v.Outcome != wire.Undecided && !survivorKnows:
		counts.ByDatabase++
	case slices.ContainsFunc(d.survivors, onlyHeard):
		counts.ByNotice++
	}
	if slices.ContainsFunc(v.Branches, func(b salvage.Branch) bool { return b.Stray }) {
		counts.Strays++
	}
}
