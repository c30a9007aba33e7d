package faults

import (
	"context"
	"fmt"
	"time"

	"github.com/paxoscommit/paxoscommit/chaos/internal/rig"
	"github.com/paxoscommit/paxoscommit/internal/base/wait"
)

const (
	// crashTimeout bounds the wait for a node to reach its crash point. It outlasts
	// any one fault of another lane, which may keep the node from getting there.
	crashTimeout = 4 * time.Second
	// nodeStartTimeout bounds a lane's wait for a node to come up. A node that never
	// does is reported at the end of the run, by Rig.Settle.
	nodeStartTimeout = 5 * time.Second
)

// crash restarts a node so that it kills itself at a crash point, and waits for that.
func (in *injector) crash(ctx context.Context, f Fault) {
	node := in.Nodes[f.Node]
	node.Arm(ctx, fmt.Sprintf("%s:%d", f.CrashPoint, f.Count))
	// alive ends when the node has died, or has had long enough to.
	alive, cancel := context.WithTimeout(ctx, crashTimeout)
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
		in.count(f.Kind, string(f.CrashPoint), "%s killed itself there, to restart in %v", node.Name, f.Hold)
		_ = wait.Sleep(ctx, f.Hold)
	default:
		in.say("%s did not reach %s, which is not counted", node.Name, f.CrashPoint)
	}
	node.Start(ctx)
	in.awaitNodes(ctx)
}

// orphanTransfers kills an application again and again while the leader is alive,
// to give it recoveries to lead. The fault's node is always the first by name,
// which is the one that leads a recovery.
func (in *injector) orphanTransfers(ctx, alive context.Context, f Fault) {
	app := in.Apps[f.App]
	in.awaitNodes(alive)
	for alive.Err() == nil {
		haltPoint := in.halt(alive, f)
		if rig.Kill(&app.Program) {
			in.count(KillApp, haltPoint, "kill -9 %s, to restart at once", app.Name)
		}
		app.Start(ctx)
		_ = wait.Sleep(alive, restartTime)
	}
}

func (in *injector) awaitNodes(ctx context.Context) {
	bounded, cancel := context.WithTimeout(ctx, nodeStartTimeout)
	defer cancel()
	if err := in.AwaitNodes(bounded); err != nil && ctx.Err() == nil {
		in.say("going on, although %v", err)
	}
}
