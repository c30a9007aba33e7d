package faults

import (
	"context"
	"math/rand/v2"
	"strings"
	"sync"
	"time"

	"github.com/paxoscommit/paxoscommit/chaos/internal/rig"
)

// An Ending is what becomes of the old primary in a failover.
type Ending string

// The endings.
const (
	Crashed   Ending = "crashed"
	Restarted Ending = "restarted" // it crashes, answers again for the rest of the stall, and crashes
	Frozen    Ending = "frozen"
	Running   Ending = "running" // it goes on answering, though no standby acknowledges its writes
)

const (
	// pastRetention outlasts a short transfer's deadline, the retention after it,
	// and the time that the nodes take to agree that they have forgotten it.
	pastRetention = 3 * time.Second
	// failoverTime is about how long the wait for load, a promotion and a new standby take.
	failoverTime = 1200 * time.Millisecond
	// The servers are under load again once loadTime has passed since their last
	// fault, and loadCommits more transfers have then committed.
	loadTime    = 300 * time.Millisecond
	loadCommits = 20
	// loadTimeout bounds the wait for those commits, with room for a busy machine.
	loadTimeout = 30 * time.Second
	// keepOneIn is the share of the other faults that a run with failovers has.
	keepOneIn = 3
)

// PlanFailovers is Plan for replicated resources. Its last lane strikes their
// servers. It keeps only some of Plan's faults: with all of them little would
// commit between two failovers, and the nodes, which forget nothing while one of
// them is down, would seldom get past the retention during one.
func PlanFailovers(seed uint64, nodes, resources int, duration time.Duration) (s Schedule) {
	const firstStream = 1 << 32 // apart from those of Plan
	random := func() *rand.Rand { return rand.New(rand.NewPCG(seed, firstStream+uint64(len(s)))) }
	for _, lane := range Plan(seed, nodes, 0, duration) {
		var kept []Fault
		draw := random()
		for i, f := range lane {
			if i == 0 || draw.IntN(keepOneIn) == 0 { // even the shortest run has faults
				kept = append(kept, f)
			}
		}
		s = append(s, kept)
	}
	return append(s, dealer{random(), nodes, resources}.lane(dealer.serverFaults, duration))
}

// serverFaults often strikes all resources at once, since a transfer needs them
// all, and faults in turn would leave little time for traffic.
func (d dealer) serverFaults() []Fault {
	one := func() []int { return []int{d.IntN(d.stores)} }
	all := d.Perm(d.stores)
	late := func() time.Duration { return d.between(pastRetention, pastRetention+500*time.Millisecond) }
	linger := func() time.Duration { return d.between(pastRetention, 2*pastRetention) }
	either := func(a, b Fault) Fault { return []Fault{a, b}[d.IntN(2)] }
	return []Fault{
		{Kind: CrashPrimary, Servers: one(), Hold: d.brief()},
		{Kind: StallStandby, Servers: one(), Stall: 2 * d.brief()},
		{Kind: Failover, Ending: Crashed, Servers: all, Stall: late()},
		either(
			Fault{Kind: Failover, Ending: Crashed, Servers: all},
			Fault{Kind: Failover, Ending: Crashed, Servers: all, Stall: d.brief()}),
		either(
			Fault{Kind: Failover, Ending: Running, Servers: all, Linger: linger()},
			Fault{Kind: Failover, Ending: Running, Servers: all, Linger: linger(), Stall: d.brief(), Lag: 2 * d.brief()}),
		either(
			Fault{Kind: Failover, Ending: Crashed, Servers: one(), Stall: d.brief(), Hold: late()},
			Fault{Kind: Failover, Ending: Restarted, Servers: one(), Stall: late()}),
		either(
			Fault{Kind: Failover, Ending: Frozen, Servers: one(), Linger: linger()},
			Fault{Kind: Failover, Ending: Running, Servers: one(), Linger: linger()}),
	}
}

// Failovers returns how many of the faults that Inject counted were failovers.
func Failovers(happened map[string]int) (n int) {
	for name, times := range happened {
		if strings.HasPrefix(name, string(Failover)) {
			n += times
		}
	}
	return n
}

// strikeServers waits for load first, since an idle server has nothing to lose.
func (in *injector) strikeServers(ctx context.Context, f Fault, strike func(context.Context, Fault, *rig.Replicated)) {
	rig.Sleep(ctx, loadTime)
	bounded, cancel := context.WithTimeout(ctx, loadTimeout)
	defer cancel()
	if !in.AwaitLoad(bounded, loadCommits) {
		if ctx.Err() == nil {
			in.say("skipped %s, since under %d transfers committed in %v", f.Kind, loadCommits, loadTimeout)
		}
		return
	}
	for _, i := range f.Servers {
		if db := in.Replicated[i]; !db.AwaitFollowed(bounded) {
			in.say("skipped %s, since the nodes have not caught up with the last failover of %s", f.Kind, db.Name)
			return
		}
	}
	var striking sync.WaitGroup
	for _, i := range f.Servers {
		striking.Go(func() { strike(ctx, f, in.Replicated[i]) })
	}
	striking.Wait()
}

func (in *injector) crashPrimary(ctx context.Context, f Fault, db *rig.Replicated) {
	if db.Crash(ctx) {
		in.count(f.Kind, "", "the primary of %s, to restart in %v", db.Name, f.Hold)
		rig.Sleep(ctx, f.Hold)
		db.Restart(ctx)
	}
}

func (in *injector) stallStandby(ctx context.Context, f Fault, db *rig.Replicated) {
	if db.Stall(ctx) {
		in.count(f.Kind, "", "no WAL for the standby of %s for %v", db.Name, f.Stall)
		rig.Sleep(ctx, f.Stall)
		db.Resume(ctx)
	}
}

// failOver ignores the result of each step but the last, since after one that
// fails the others do nothing.
func (in *injector) failOver(ctx context.Context, f Fault, db *rig.Replicated) {
	if f.Stall > 0 && db.Stall(ctx) {
		in.say("no WAL for the standby of %s, which takes over in %v", db.Name, f.Stall+f.Hold)
	}
	if f.Ending == Restarted {
		rig.Sleep(ctx, restartTime) // so that it has writes which the standby lacks
		db.Restart(ctx)
	}
	rig.Sleep(ctx, f.Stall)
	switch f.Ending {
	case Crashed, Restarted:
		db.Crash(ctx)
	case Frozen:
		db.Freeze(ctx)
	case Running:
	}
	in.say("promoting the standby of %s in %v, with the old primary %s", db.Name, f.Hold, f.Ending)
	rig.Sleep(ctx, f.Hold)
	if db.Promote(ctx, f.Lag, f.Linger) {
		in.count(f.Kind, string(f.Ending), "%s has a new primary and a new standby", db.Name)
	}
}
