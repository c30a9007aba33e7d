package replica

import (
	"math"
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/acceptor"
	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A resource that has been out of reach for longer than the retention may come back with
// prepared branches of forgotten transactions. Most never committed, and must roll back.
// One may be a commit that was finished, and that a failover or a restore has undone.
//
// To tell them apart, a node goes on storing commits while a resource is not being swept,
// although they are below the global watermark. A commit's roster was accepted by a majority.
// So if a majority holds no such vote, and would not have deleted one, there was no commit.
//
// It stores the commits of all resources, because the one that is out of reach may turn out to
// lead to another's database, or to that database's successor.

const (
	// archiveAhead is how far past the start of an outage an archive reaches. It bounds
	// what is stored, since applications go on committing.
	archiveAhead = time.Hour
	// archiveLife is how long an archive outlasts a resource that is gone.
	archiveLife = 30 * 24 * time.Hour
	maxArchives = 2 * limit.Resources
)

// An Archive is a node's promise to a resource's sweeps, to store each vote for a roster whose
// deadline is from FromMs up to UntilMs. While the resource is swept, FromMs follows the global
// watermark, and so the archive is empty.
type Archive struct {
	Resource        string
	FromMs, UntilMs int64
}

func (a Archive) covers(id wire.TxID) bool {
	return a.FromMs <= id.DeadlineMs() && id.DeadlineMs() < a.UntilMs
}

// Archived reports whether a record must not be deleted, even below the global watermark.
func Archived(archives []Archive, rec *acceptor.Record) bool {
	return slices.ContainsFunc(archives, func(a Archive) bool { return a.covers(rec.Tx) }) && len(rec.Roster()) > 0
}

// HeldArchives returns the archives that reach below the global watermark.
func (s State) HeldArchives() []Archive {
	return slices.DeleteFunc(slices.Clone(s.Archives), func(a Archive) bool { return a.FromMs >= s.WatermarkMs })
}

// trimArchives gives up what no sweep needs any more, and starts an archive for each
// resource that has none.
func (r *Replica) trimArchives() {
	archives := slices.DeleteFunc(slices.Clone(r.state.Archives), func(a Archive) bool {
		return r.state.WatermarkMs > a.UntilMs+archiveLife.Milliseconds()
	})
	index := make(map[string]int, len(archives))
	for i, a := range archives {
		index[a.Resource] = i
	}
	trim := func(name string, needsFromMs int64) {
		i, known := index[name]
		if !known {
			// A node that has not caught up lacks records, so it cannot promise to have them.
			if r.state.CaughtUp && len(archives) < maxArchives {
				archives = append(archives, Archive{name, r.storesAllFromMs(), r.wallMs + archiveAhead.Milliseconds()})
			}
			return
		}
		r.trim(&archives[i], needsFromMs)
	}
	for _, i := range r.shown() {
		trim(r.cfg.Resources[i], r.needsFromMs(r.cfg.Resources[i]))
	}
	r.kept = slices.DeleteFunc(r.kept, func(k keptResource) bool { return r.now-k.heardAt > keeperSilence })
	for _, k := range r.kept {
		// A node that has the resource too goes by its own sweep.
		if !slices.Contains(r.cfg.Resources, k.Resource) {
			trim(k.Resource, k.BeforeMs)
		}
	}
	if r.diskLow {
		// The archives are given up for the space. A branch that needed one is then held for
		// an operator, which is safe.
		for i := range archives {
			r.trim(&archives[i], r.state.WatermarkMs)
		}
	}
	if r.Serving() && !slices.Equal(archives, r.state.Archives) {
		r.state.Archives = archives
		r.unsaved = true
	}
}

// needsFromMs returns the deadline below which none of a resource's sweeps needs a record. A
// pending endpoint has no say, since no transaction has used it.
func (r *Replica) needsFromMs(name string) int64 {
	least := int64(math.MaxInt64)
	for i := range r.endpointsOf(name) {
		if r.endpoints[i].phase != Pending {
			least = min(least, r.sweeps[i].NeedsFromMs())
		}
	}
	return least
}

// storesAllFromMs returns the deadline from which a node that has caught up lacks no record. It
// deletes by the watermark on its disk, so one that has risen in this round has cost it none,
// unless it has only now caught up. A first round after a long stop raises it a long way.
func (r *Replica) storesAllFromMs() int64 {
	if r.durable.CaughtUp && r.durable.Members.Epoch == r.state.Members.Epoch {
		return r.durable.WatermarkMs
	}
	return r.state.WatermarkMs
}

// trim moves an archive on, for a sweep that needs nothing below needsFromMs.
func (r *Replica) trim(a *Archive, needsFromMs int64) {
	a.FromMs = max(a.FromMs, min(needsFromMs, r.state.WatermarkMs))
	// Once the global watermark has passed UntilMs, the records between the two are gone,
	// and the archive cannot grow across that gap.
	unbroken := r.durable.WatermarkMs <= max(a.UntilMs, a.FromMs)
	// Nor does it grow for ever behind a branch that cannot be finished.
	ahead := archiveAhead.Milliseconds()
	keepingUp := needsFromMs > 0 && a.FromMs >= r.state.WatermarkMs-ahead
	if keepingUp && unbroken && a.UntilMs < r.wallMs+ahead/2 {
		a.UntilMs = r.wallMs + ahead
	}
}

// archivesOutlast reports whether this node's archives still count in the next membership.
// State transfer copies nothing below the global watermark, so only the members that stay
// can speak of it. A majority of the next epoch must therefore be large enough to be a
// majority of this one too.
func (r *Replica) archivesOutlast(next wire.Membership) bool {
	now := r.state.Members
	return r.member && r.state.CaughtUp && next.Epoch == now.Epoch+1 && len(next.Nodes)/2 >= len(now.Nodes)/2
}

// knownDecision returns what a record says of its transaction, which may be nothing.
// Only a branch of a commit is ever noted as finished.
func knownDecision(rec *acceptor.Record) wire.Decision {
	switch {
	case rec.Decision.Outcome != wire.Undecided:
		return rec.Decision
	case len(rec.Finished) > 0:
		return wire.Decision{Outcome: wire.Committed, Roster: rec.Roster()}
	case rec.Closed() && !rec.Forgotten:
		return wire.Decision{Outcome: wire.Aborted}
	default:
		return wire.Decision{}
	}
}

// onRecall tells a sweep what the node remembers of a forgotten transaction. The answer
// says Absent only if the node has no vote for the roster and would have kept one.
func (r *Replica) onRecall(from Party, m wire.Recall) {
	if !r.serves(m.Tx) || !r.state.CaughtUp {
		return
	}
	rec := r.table.peek(m.Tx)
	archived := slices.ContainsFunc(r.state.Archives, func(a Archive) bool { return a.Resource == m.Resource && a.covers(m.Tx) })
	answer := wire.Recalled{Tx: m.Tx, Resource: m.Resource, Epoch: r.state.Members.Epoch, Decision: knownDecision(rec)}
	wouldHaveKept := archived || m.Tx.DeadlineMs() >= r.state.WatermarkMs
	answer.Absent = rec.Roster() == nil && wouldHaveKept
	r.send(from, answer)
}

func (r *Replica) onRecalled(from ballot.Acceptor, m wire.Recalled) {
	if m.Epoch != r.state.Members.Epoch {
		return
	}
	for i := range r.endpointsOf(m.Resource) {
		r.sweeps[i].Recalled(from, r.nodes, m)
	}
}
