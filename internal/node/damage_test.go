package node

import (
	"context"
	"log/slog"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A fakeResource gives the next of its database identities at each listing, and reports one
// outcome for every branch.
type fakeResource struct {
	rm.Resource
	databases []wire.StoreID
	term      uint64
	outcome   wire.Outcome
}

func (r *fakeResource) List(context.Context) (l rm.Listing, _ error) {
	l.Store, l.History.Term, r.databases = r.databases[0], r.term, r.databases[1:]
	return l, nil
}

func (r *fakeResource) Fate(context.Context, uint64) (wire.Outcome, error) { return r.outcome, nil }

func TestDamageIsCountedOnceAndOnlyOnTheWordOfTheRightDatabase(t *testing.T) {
	gone := replica.Vanished{Branch: wire.Member{Branch: 1, Store: 5, Serial: 700}, Due: wire.Committed}
	for name, c := range map[string]struct {
		fakeResource
		want uint32
	}{
		"against the outcome": {fakeResource{databases: []wire.StoreID{5, 5}, outcome: wire.Aborted}, 1},
		"in agreement":        {fakeResource{databases: []wire.StoreID{5, 5}, outcome: wire.Committed}, 0},
		"it cannot tell":      {fakeResource{databases: []wire.StoreID{5, 5}}, 0},
		"another database":    {fakeResource{databases: []wire.StoreID{6, 6}, outcome: wire.Aborted}, 0},
		"another term":        {fakeResource{databases: []wire.StoreID{5, 5}, term: 2, outcome: wire.Aborted}, 0},
		"another before":      {fakeResource{databases: []wire.StoreID{6, 5}, outcome: wire.Aborted}, 0},
		"another after":       {fakeResource{databases: []wire.StoreID{5, 6}, outcome: wire.Aborted}, 0},
	} {
		d := damageDetector{resource: &c.fakeResource, log: slog.New(slog.DiscardHandler)}
		changes := c.databases[0] != c.databases[1] // which fails the examination, so that it is repeated
		if got, err := d.examine(t.Context(), []replica.Vanished{gone, gone}); (err != nil) != changes || got != c.want {
			t.Errorf("%s: %d are counted, want %d: %v", name, got, c.want, err)
		}
	}
}

func TestAnExaminationThatFailsUnderAnOldURLIsRepeatedUnderTheNewest(t *testing.T) {
	sched, damaged := newScheduler(), uint32(0)
	detector := func(databases ...wire.StoreID) *damageDetector {
		return &damageDetector{
			resource: &fakeResource{databases: databases, outcome: wire.Aborted}, count: func(n uint32) { damaged += n },
			sched: sched, log: slog.New(slog.DiscardHandler), throttle: new(logThrottle),
		}
	}
	failing, next, newest := detector(5, 6), detector(), detector(5, 5)
	failing.add(t.Context(), replica.Vanished{Branch: wire.Member{Branch: 1, Store: 5, Serial: 700}, Due: wire.Committed})
	failing.stopped = true
	next.takeOver(t.Context(), failing)
	next.stopped = true
	newest.takeOver(t.Context(), next)
	for failing.inBatch+newest.inBatch > 0 {
		(<-sched.inbox).run()
	}
	if damaged != 1 {
		t.Errorf("%d are counted, want 1", damaged)
	}
}
