package faults

import (
	"context"

	"github.com/paxoscommit/paxoscommit/chaos/internal/rig"
)

// replace wipes a node's store, and has the new one made a member. Only the wiping holds
// up the nodes' other faults.
func (in *injector) replace(ctx context.Context, f Fault) {
	node := in.Nodes[f.Node]
	in.nodes.Lock()
	in.say("wiping the store of %s, to restart with --join in %v", node.Name, f.Hold)
	in.Wipe(f.Node)
	rig.Sleep(ctx, f.Hold)
	node.Start(ctx)
	in.nodes.Unlock()
	if in.Replace(ctx, f.Node) {
		in.count(f.Kind, "", "the new store of %s is a member", node.Name)
	}
}
