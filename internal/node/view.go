package node

import (
	"context"
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/wire"
)

// A view is a snapshot of the node for other goroutines. The loop publishes one only after
// the state behind it is durable, and never modifies it afterwards.
type view struct {
	members   wire.Membership // zero until the node knows of a cluster
	serving   bool            // the node is a member that takes votes
	caughtUp  bool            // it holds the records of the earlier epochs
	fenceMs   int64           // it refuses ballot 0 for deadlines below this
	resources []wire.Resource // the database that it finds under each resource's name
}

// publish replaces the view if the round has changed it. If a new epoch has begun, it also
// tells everybody who is connected, and connects to the new members.
func (n *node) publish(ctx context.Context) {
	old := n.view.Load()
	state := &n.store.state
	now := view{
		members:   state.Members,
		serving:   n.replica.Serving(),
		caughtUp:  state.CaughtUp,
		fenceMs:   state.FenceMs,
		resources: old.resources,
	}
	newEpoch := now.members.Epoch != old.members.Epoch
	changed := newEpoch || now.serving != old.serving || now.caughtUp != old.caughtUp || now.fenceMs != old.fenceMs
	if !changed {
		return
	}
	n.setView(now)
	if newEpoch {
		n.log.Info("membership", "epoch", now.members.Epoch, "nodes", nodeNames(now.members.Nodes))
		n.links.broadcast(now.members)
		// A replica that enters an epoch forgets which terms its peers have seen, so they are
		// announced again.
		n.links.broadcast(wire.Resources{Resources: now.resources})
		n.updateLinked()
		n.updatePeers(ctx)
	}

	_, member := now.members.Acceptor(n.identity.Store)
	justCaughtUp := now.caughtUp && !old.caughtUp
	switch {
	case member && justCaughtUp && now.members.Epoch > 1:
		n.log.Info("this node holds the records of the earlier epochs", "epoch", now.members.Epoch)
	case !member && newEpoch && state.EverMember:
		n.log.Warn("this node has been removed from the cluster, and only hands over its records; stop it once `pcnode member list` shows the change ended")
	case !member && newEpoch:
		n.log.Info("waiting to become a member: run `pcnode member add " + n.cfg.Name + "` or `pcnode member replace`")
	}
}

// setView takes its argument by value, so that only this copy escapes to the heap. That keeps
// publish from allocating in a round that changes nothing.
func (n *node) setView(v view) { n.view.Store(&v) }

// welcome returns the node's answer to a Hello. It is safe on any goroutine.
func (n *node) welcome() wire.Welcome {
	v := n.view.Load()
	return wire.Welcome{
		Node:       n.identity,
		Membership: v.members,
		Serving:    v.serving,
		// Applications take their deadlines from this time. If it were below the fence, as after
		// a fast clock is corrected, their new transactions would be refused.
		WallMs:    max(n.machine.wallMs(time.Now()), v.fenceMs),
		Resources: v.resources,
	}
}

// expects reports whether a node of that name should be running. Until the cluster is known,
// every node should.
func (v *view) expects(name string) bool {
	return v.members.Epoch == 0 || slices.ContainsFunc(v.members.Nodes, func(m wire.Node) bool { return m.Name == name })
}
