package faults

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/paxoscommit/paxoscommit/chaos/internal/rig"
	"github.com/paxoscommit/paxoscommit/internal/base/wait"
)

const (
	// maxLate is how far a lane may fall behind before it skips faults.
	maxLate = 10 * time.Second
	// haltTimeout bounds the wait for a transfer to reach a halt point. Another
	// lane's fault may be in its way.
	haltTimeout = time.Second
)

type injector struct {
	*rig.Rig
	say func(format string, args ...any)

	// nodes is held while acting on the nodes' processes, because the nodes' lane
	// and the lane of replacements both do so.
	nodes sync.Mutex

	mu       sync.Mutex
	happened map[string]int
}

// Inject plays a schedule, and undoes each fault after its time. It counts those
// that really happened, by kind and, where one was reached, by halt point or
// crash point.
func Inject(ctx context.Context, r *rig.Rig, s Schedule, say func(format string, args ...any)) map[string]int {
	in := &injector{Rig: r, say: say, happened: map[string]int{}}
	began := time.Now()
	var lanes sync.WaitGroup
	for _, lane := range s {
		lanes.Go(func() {
			for _, f := range lane {
				if wait.Sleep(ctx, f.At-time.Since(began)) != nil {
					return
				}
				if time.Since(began) > f.At+maxLate {
					say("skipped %s, which is over %v late", f.Kind, maxLate)
					continue
				}
				in.inject(ctx, f)
			}
		})
	}
	lanes.Wait()
	return in.happened
}

func (in *injector) inject(ctx context.Context, f Fault) {
	if slices.Contains([]Kind{KillNode, KillNodeAndApp, KillCluster, FreezeNode, CrashAcceptor, CrashLeader}, f.Kind) {
		in.nodes.Lock()
		defer in.nodes.Unlock()
	}
	app := &in.Apps[f.App].Program
	switch f.Kind {
	case ReplaceNode:
		in.replace(ctx, f)
	case KillNode:
		in.kill(ctx, f, in.Nodes[f.Node])
	case KillNodeAndApp:
		in.kill(ctx, f, in.Nodes[f.Node], app)
	case KillCluster:
		in.kill(ctx, f, append(slices.Clone(in.Nodes), app)...)
	case KillApp:
		in.kill(ctx, f, app)
	case KillResource:
		in.kill(ctx, f, in.BuiltIns[f.Resource])
	case FreezeNode:
		in.freeze(ctx, f, in.Nodes[f.Node])
	case FreezeApp:
		in.freeze(ctx, f, app)
	case CrashAcceptor, CrashLeader:
		in.crash(ctx, f)
	case PartitionNodes, DelayNodes:
		near, far := in.split(f.Nodes)
		in.disturbLinks(ctx, f, near, far)
	case PartitionApp, DelayApp:
		far, _ := in.split(f.Nodes)
		in.disturbLinks(ctx, f, []string{app.Name}, far)
	case CrashPrimary:
		in.strikeServers(ctx, f, in.crashPrimary)
	case StallStandby:
		in.strikeServers(ctx, f, in.stallStandby)
	case Failover:
		in.strikeServers(ctx, f, in.failOver)
	}
}

// count notes a fault that has happened. where is its halt point or crash point, or empty.
func (in *injector) count(kind Kind, where, format string, args ...any) {
	name := string(kind)
	if where != "" {
		name += ":" + where
	}
	in.say("%s  %s", name, fmt.Sprintf(format, args...))
	in.mu.Lock()
	defer in.mu.Unlock()
	in.happened[name]++
}

// halt stops one transfer at the fault's halt point. It returns that point, or ""
// if the fault has none or no transfer reached it in time.
func (in *injector) halt(ctx context.Context, f Fault) string {
	ctx, cancel := context.WithTimeout(ctx, haltTimeout)
	defer cancel()
	if f.HaltPoint == "" || !in.Apps[f.App].Traffic.Halt(ctx, f.HaltPoint) {
		return ""
	}
	return string(f.HaltPoint)
}

func (in *injector) kill(ctx context.Context, f Fault, victims ...*rig.Program) {
	var names []string
	for _, m := range victims {
		names = append(names, m.Name)
	}
	haltPoint := in.halt(ctx, f)
	if ctx.Err() == nil && rig.Kill(victims...) {
		in.count(f.Kind, haltPoint, "kill -9 %s, to restart in %v", strings.Join(names, " "), f.Hold)
		_ = wait.Sleep(ctx, f.Hold)
	}
	for _, m := range victims {
		m.Start(ctx)
	}
	if slices.Contains(in.Nodes, victims[0]) {
		in.awaitNodes(ctx)
	}
}

func (in *injector) freeze(ctx context.Context, f Fault, victim *rig.Program) {
	haltPoint := in.halt(ctx, f)
	if ctx.Err() != nil || !victim.Running() {
		return
	}
	victim.Process().Freeze()
	defer victim.Process().Thaw()
	in.count(f.Kind, haltPoint, "SIGSTOP %s for %v", victim.Name, f.Hold)
	_ = wait.Sleep(ctx, f.Hold)
}

// split returns the names of the chosen nodes, and of the others.
func (in *injector) split(chosen []int) (these, others []string) {
	for i, node := range in.Nodes {
		if slices.Contains(chosen, i) {
			these = append(these, node.Name)
		} else {
			others = append(others, node.Name)
		}
	}
	return these, others
}

// disturbLinks cuts or delays every link between two groups.
func (in *injector) disturbLinks(ctx context.Context, f Fault, near, far []string) {
	for _, link := range in.Links {
		outward := slices.Contains(near, link.From) && slices.Contains(far, link.To)
		inward := slices.Contains(far, link.From) && slices.Contains(near, link.To)
		crosses := outward || inward
		switch {
		case crosses && f.Delay == 0:
			link.Cut()
			defer link.Heal()
		case crosses:
			link.SetDelay(f.Delay)
			defer link.SetDelay(0)
		}
	}
	what := "no link"
	if f.Delay > 0 {
		what = f.Delay.String() + " each way"
	}
	in.count(f.Kind, "", "%s between %s and %s for %v", what, strings.Join(near, " "), strings.Join(far, " "), f.Hold)
	_ = wait.Sleep(ctx, f.Hold)
}
