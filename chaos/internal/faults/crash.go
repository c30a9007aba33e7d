package faults

import (
	"context"
	"fmt"
	"time"

	"github.com/paxoscommit/paxoscommit/chaos/internal/rig"
)

const (
	// crashPatience outlasts any one fault of another lane.
	crashPatience = 4 * time.Second
	// nodePatience bounds a lane's wait for a node to come up. One that never does
	// is found when the run settles.
	nodePatience = 5 * time.Second
)

// crash restarts a node so that it kills itself at a point, and waits for that.
func (in *injector) crash(ctx context.Context, f Fault) {
	node := in.Nodes[f.Node]
	node.Arm(ctx, fmt.Sprintf("%s:%d", f.Point, f.Count))
	alive, cancel := context.WithTimeout(ctx, crashPatience)
	defer cancel()
	go func(ended <-chan struct{}) {
		select {
		case <-ended:
			cancel()
		case <-alive.Done():
		}
	}(node.Process().Done())

	if f.Kind == CrashLeader {
		in.orphanTransfers(ctx, alive, f)
	}
	<-alive.Done()
	switch {
	case ctx.Err() != nil:
		return
	case node.Killed():
		in.count(f.Kind, string(f.Point), "%s killed itself there, to restart in %v", node.Name, f.Hold)
		rig.Sleep(ctx, f.Hold)
	default:
		in.say("%s did not reach %s, which is not counted", node.Name, f.Point)
	}
	node.Start(ctx)
	in.awaitNodes(ctx)
}

// orphanTransfers kills an application again and again while the leader is alive,
// to give it recoveries to lead. The first node is the first in line.
func (in *injector) orphanTransfers(ctx, alive context.Context, f Fault) {
	app := in.Apps[f.App]
	in.awaitNodes(alive)
	for alive.Err() == nil {
		if step := in.halt(alive, f); rig.Kill(&app.Member) {
			in.count(KillApp, step, "kill -9 %s, to restart at once", app.Name)
		}
		app.Start(ctx)
		rig.Sleep(alive, restartTime)
	}
}

func (in *injector) awaitNodes(ctx context.Context) {
	bounded, cancel := context.WithTimeout(ctx, nodePatience)
	defer cancel()
	if err := in.AwaitNodes(bounded); err != nil && ctx.Err() == nil {
		in.say("going on, although %v", err)
	}
}
