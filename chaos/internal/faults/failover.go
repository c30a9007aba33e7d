package faults

import (
	"context"
	"math/rand/v2"
	"strings"
	"sync"
	"time"

	"github.com/paxoscommit/paxoscommit/chaos/internal/rig"
	"github.com/paxoscommit/paxoscommit/internal/base/wait"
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
	// A run with failovers keeps about one in keepOneIn of Plan's faults.
	keepOneIn = 3
)

// PlanFailovers is Plan for replicated resources. Its last lane strikes their
// servers. It keeps only some of Plan's faults: with all of them little would
// commit between two failovers, and the nodes, which forget nothing while one of
// them is down, would seldom get past the retention during one.
func PlanFailovers(seed uint64, nodes, resources int, duration time.Duration) (s Schedule) {
	const firstStream = 1 << 32 // keeps these random streams apart from those of Plan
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
	return append(s, planner{random(), nodes, resources}.lane(planner.serverFaults, duration))
}

// serverFaults often strikes all resources at once, since a transfer needs them
// all, and faults in turn would leave little time for traffic.
func (p planner) serverFaults() []Fault {
	one := func() []int { return []int{p.IntN(p.resources)} }
	all := p.Perm(p.resources)
	late := func() time.Duration { return p.between(pastRetention, pastRetention+500*time.Millisecond) }
	linger := func() time.Duration { return p.between(pastRetention, 2*pastRetention) }
	either := func(a, b Fault) Fault { return []Fault{a, b}[p.IntN(2)] }
	return []Fault{
		{Kind: CrashPrimary, Servers: one(), Hold: p.brief()},
		{Kind: StallStandby, Servers: one(), Stall: 2 * p.brief()},
		{Kind: Failover, Ending: Crashed, Servers: all, Stall: late()},
		either(
			Fault{Kind: Failover, Ending: Crashed, Servers: all},
			Fault{Kind: Failover, Ending: Crashed, Servers: all, Stall: p.brief()}),
		either(
			Fault{Kind: Failover, Ending: Running, Servers: all, Linger: linger()},
			Fault{Kind: Failover, Ending: Running, Servers: all, Linger: linger(), Stall: p.brief(), Lag: 2 * p.brief()}),
		either(
			Fault{Kind: Failover, Ending: Crashed, Servers: one(), Stall: p.brief(), Hold: late()},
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
	_ = wait.Sleep(ctx, loadTime)
	bounded, cancel := context.WithTimeout(ctx, loadTimeout)
	defer cancel()
	if !in.AwaitLoad(bounded, loadCommits) {
		if ctx.Err() == nil {
			in.say("skipped %s, since under %d transfers committed in %v", f.Kind, loadCommits, loadTimeout)
		}
		return
	}
	for _, i := range f.Servers {
		if db := in.Replicated[i]; !db.AwaitPromotionSeen(bounded) {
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
		_ = wait.Sleep(ctx, f.Hold)
		db.Restart(ctx)
	}
}

func (in *injector) stallStandby(ctx context.Context, f Fault, db *rig.Replicated) {
	if db.Stall(ctx) {
		in.count(f.Kind, "", "no WAL for the standby of %s for %v", db.Name, f.Stall)
		_ = wait.Sleep(ctx, f.Stall)
		db.Resume(ctx)
	}
}

// failOver need not stop when an operation on db fails, because every later one
// then does nothing, and Promote returns false.
func (in *injector) failOver(ctx context.Context, f Fault, db *rig.Replicated) {
	if f.Stall > 0 && db.Stall(ctx) {
		in.say("no WAL for the standby of %s, which takes over in %v", db.Name, f.Stall+f.Hold)
	}
	if f.Ending == Restarted {
		_ = wait.Sleep(ctx, restartTime) // so that it has writes which the standby lacks
		db.Restart(ctx)
	}
	_ = wait.Sleep(ctx, f.Stall)
	switch f.Ending {
	case Crashed, Restarted:
		db.Crash(ctx)
	case Frozen:
		db.Freeze(ctx)
	case Running:
	}
	in.say("promoting the standby of %s in %v, with the old primary %s", db.Name, f.Hold, f.Ending)
	_ = wait.Sleep(ctx, f.Hold)
	if db.Promote(ctx, f.Lag, f.Linger) {
		in.count(f.Kind, string(f.Ending), "%s has a new primary and a new standby", db.Name)
	}
}
