package node

import (
	"context"
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/transport"
	"github.com/paxoscommit/paxoscommit/internal/node/gossip"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A view is what the loop has made durable and published. It is never modified.
type view struct {
	members   wire.Membership // zero until the node knows of a cluster
	serving   bool
	whole     bool
	sealMs    int64
	resources []wire.Resource
}

// publish ends a round by telling other goroutines, and those who are connected,
// what has changed.
func (n *node) publish(ctx context.Context) {
	old := n.view.Load()
	now := view{n.state.Members, n.replica.Serving(), n.state.CaughtUp, n.state.FenceMs, old.resources}
	if now.members.Epoch == old.members.Epoch && now.serving == old.serving && now.whole == old.whole && now.sealMs == old.sealMs {
		return
	}
	n.setView(now)
	_, member := now.members.Acceptor(n.identity.Store)
	if now.members.Epoch != old.members.Epoch {
		n.log.Info("membership", "epoch", now.members.Epoch, "nodes", nodeNames(now.members.Nodes))
		n.broadcast(now.members)
		n.broadcast(wire.Resources{Resources: now.resources}) // a new epoch starts without the peers' terms
		n.countLinks()
		n.findPeers(ctx)
	}
	switch {
	case member && now.whole && !old.whole && now.members.Epoch > 1:
		n.log.Info("this node holds the records of the earlier epochs", "epoch", now.members.Epoch)
	case member || now.members.Epoch == old.members.Epoch:
	case n.state.EverMember:
		n.log.Warn("this node has been removed from the cluster, and only hands over its records; stop it once `pcnode member list` shows the change ended")
	default:
		n.log.Info("waiting to become a member: run `pcnode member add " + n.cfg.Name + "` or `pcnode member replace`")
	}
}

// setView takes a copy, so that publish allocates only when something has changed.
func (n *node) setView(v view) { n.view.Store(&v) }

func (n *node) broadcast(m wire.Message) {
	for l := range n.links {
		l.conn.Send(m)
	}
}

func (n *node) welcome() wire.Welcome {
	v := n.view.Load()
	return wire.Welcome{
		Node: n.identity, Membership: v.members, Serving: v.serving, WallMs: max(n.wallMs(time.Now()), v.sealMs), Resources: v.resources,
	}
}

// findPeers keeps a dialer for each address in the file, and for each that a member
// of this epoch or the last joined with. A node's store says who has answered.
func (n *node) findPeers(ctx context.Context) {
	var wanted []Peer
	for _, m := range slices.Concat(n.state.Members.Nodes, n.state.Members.Previous) {
		if m.Address != "" && m.Store != n.identity.Store {
			wanted = append(wanted, Peer{m.Name, m.Address, m.Gossip})
		}
	}
	self := n.cfg.self()
	wanted = slices.DeleteFunc(append(wanted, n.cfg.Peers...), func(p Peer) bool { return p.Address == self.Address })
	for address, stop := range n.dialers {
		if !slices.ContainsFunc(wanted, func(p Peer) bool { return p.Address == address }) {
			stop()
			delete(n.dialers, address)
		}
	}
	gossipers := []gossip.Peer{{Name: self.Name, Address: self.Gossip}}
	for _, p := range wanted {
		if n.dialers[p.Address] == nil {
			ctx, stop := context.WithCancel(ctx)
			n.dialers[p.Address] = stop
			n.tasks.Go(func() { transport.Redial(ctx, func() { n.dial(ctx, p) }) })
		}
		if n.view.Load().expects(p.Name) && !slices.ContainsFunc(gossipers, func(g gossip.Peer) bool { return g.Name == p.Name }) {
			gossipers = append(gossipers, gossip.Peer{Name: p.Name, Address: p.Gossip})
		}
	}
	n.gossip.SetPeers(gossipers)
}

// expects reports whether a node of that name should be running.
func (v *view) expects(name string) bool {
	return v.members.Epoch == 0 || slices.ContainsFunc(v.members.Nodes, func(m wire.Node) bool { return m.Name == name })
}
