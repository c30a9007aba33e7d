package node

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/internal/core/locks"
	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/internal/ops/telemetry"
	kinds "github.com/paxoscommit/paxoscommit/internal/resource"
	"github.com/paxoscommit/paxoscommit/internal/resource/setup"
	"github.com/paxoscommit/paxoscommit/internal/sdk/locknote"
	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	// lookTimeout bounds a look. Its resource's old waits stay in the graph until it has ended.
	lookTimeout = 2 * time.Second
	// evicters bounds the evictions under way in one resource, which leaves connections for its sweep.
	evicters = 2
)

// A lockWatcher makes the calls that the replica asks for about unprepared work: it looks at
// a resource's locks, and ends sessions. As with the sweeper, each call runs off the loop.
type lockWatcher struct {
	replica   *replica.Replica  // used only on the loop
	endpoints map[int]*resource // used only on the loop
	links     *linkTable        // used only on the loop
	onVictim  func(locks.Deadlock)
	counters  *telemetry.Counters
	sched     *scheduler
	log       *slog.Logger
	throttle  *logThrottle
}

// watchedNames returns the resources that show their locks.
func watchedNames(resources []*resource) (names []string) {
	for _, r := range resources {
		if _, ok := r.Resource.(kinds.LockViewer); ok {
			names = append(names, r.name)
		}
	}
	return names
}

// onNote takes a note about locks, on the loop.
func (w *lockWatcher) onNote(from *link, m wire.Aside) {
	switch {
	case m.Topic == locknote.TopicReport && from.party.Initiator != 0:
		if report, ok := locknote.Decode[locks.Report](m); ok {
			report.Waiting = usable(from.who.App, report.Waiting, func(name string) string { return name })
			report.Branches = usable(from.who.App, report.Branches, func(b locks.Branch) string { return b.Resource })
			w.replica.Reported(from.party.Initiator, report)
		}
	case m.Topic == locknote.TopicDeadlock && from.isPeer():
		if d, ok := locknote.Decode[locks.Deadlock](m); ok {
			w.onVictim(d)
		}
	case m.Topic == locknote.TopicLooking && from.isPeer():
		if resources, ok := locknote.Decode[[]string](m); ok {
			w.replica.PeerLooks(resources)
		}
	}
}

// carryOut acts on a round's output, on the loop. It comes before the round's messages are
// sent, so whoever hears of a victim's abort has heard of its cause.
func (w *lockWatcher) carryOut(ctx context.Context, out *replica.Output) {
	for _, d := range out.Deadlocks {
		w.counters.Deadlocks.Add(1)
		w.log.Info("found a deadlock", "victim", d.Victim.String(), "resources", d.Resources(), "waited_for", d.Cycle[0].Holder.String())
		w.onVictim(d.Deadlock)
		note := locknote.Deadlock(d.Deadlock)
		for _, id := range d.Tell {
			w.links.queue(replica.Party{Initiator: id}, note)
		}
		w.tellPeers(note)
	}
	if len(out.Looking) > 0 {
		w.tellPeers(locknote.Looking(out.Looking))
	}
	for _, id := range out.Abandoned {
		w.counters.Abandoned.Add(1)
		w.log.Info("ending unprepared work that its application has abandoned", "tx", id.String())
	}
	for _, l := range out.Looks {
		r := w.endpoints[l.Resource]
		r.sched.spawn(func() { w.look(ctx, r, l) })
	}
	for _, e := range out.Evictions {
		w.queueEviction(ctx, w.endpoints[e.Resource], e.XID)
	}
}

func (w *lockWatcher) tellPeers(note wire.Aside) {
	for _, n := range w.replica.Members().Nodes {
		w.links.queue(replica.Party{Store: n.Store}, note) // this node has no link to itself
	}
}

func (w *lockWatcher) look(ctx context.Context, r *resource, l replica.Look) {
	call, cancel := context.WithTimeout(ctx, lookTimeout)
	defer cancel()
	snapshot, err := r.Resource.(kinds.LockViewer).Locks(call, l.Branches)
	if ctx.Err() != nil {
		return
	}
	w.sched.onLoop(func() {
		// The sweep reports a resource that is down.
		down := r.last.listErr != nil || r.last.listedAt.IsZero()
		if _, setUpWrongly := errors.AsType[setup.Fault](err); (setUpWrongly || (err != nil && !down)) && w.throttle.allow("look "+r.name) {
			w.log.Warn("cannot see a resource's locks", "resource", r.name, "error", err)
		}
		r.last.lookErr = err
		w.replica.Looked(l.Resource, snapshot, err == nil)
	})
}

// queueEviction drops an eviction that finds too many waiting. A later look orders it again.
func (w *lockWatcher) queueEviction(ctx context.Context, r *resource, xid wire.XID) {
	if r.evictions.Add(1) > locks.MaxBranches {
		r.evictions.Add(-1)
		return
	}
	r.sched.spawn(func() {
		defer r.evictions.Add(-1)
		call, cancel := context.WithTimeout(ctx, limit.ResourceCall)
		defer cancel()
		select {
		case r.evicting <- struct{}{}:
			defer func() { <-r.evicting }()
		case <-call.Done():
			return
		}
		err := r.Resource.(kinds.LockViewer).Evict(call, xid)
		if err != nil && ctx.Err() == nil && w.throttle.allow("evict "+r.name) {
			w.log.Warn("cannot end a session, and will keep trying", "resource", r.name, "tx", xid.Tx.String(), "error", err)
		}
	})
}
