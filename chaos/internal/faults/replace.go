package faults

import (
	"context"

	"github.com/paxoscommit/paxoscommit/internal/base/wait"
)

// replace wipes a node's store, and has the new store made a member. It locks the nodes
// only until the wiped one has restarted, so other faults can strike during the change
// of membership.
func (in *injector) replace(ctx context.Context, f Fault) {
	node := in.Nodes[f.Node]
	in.nodes.Lock()
	in.say("wiping the store of %s, to restart with --join in %v", node.Name, f.Hold)
	in.Wipe(f.Node)
	_ = wait.Sleep(ctx, f.Hold)
	node.Start(ctx)
	in.nodes.Unlock()
	if in.Replace(ctx, f.Node) {
		in.count(f.Kind, "", "the new store of %s is a member", node.Name)
	}
}
