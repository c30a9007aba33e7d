package node

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/internal/ops/nodeinfo"
	"github.com/paxoscommit/paxoscommit/internal/sdk/agent"
	"github.com/paxoscommit/paxoscommit/wire"
)

// This file decides which cluster a store belongs to, and whether it may vote there. An
// acceptor that has lost state could break a promise, so in any doubt the node stops.

// joinWarningAfter is ample time for a running member to answer a node that is to join.
const joinWarningAfter = 3 * time.Second

// resume goes on from what the store remembers. If the store belongs to a cluster, the replica
// starts at once. Otherwise the node waits to join a cluster, or takes part in founding one.
func (n *node) resume() error {
	switch {
	case n.store.state.Members.Epoch != 0:
		n.startReplica()
		return nil
	case n.cfg.Join:
		n.log.Info("waiting to hear from the cluster, to join it, since join = true")
		time.AfterFunc(joinWarningAfter, func() { n.sched.onLoop(n.warnIfUnjoined) })
		return nil
	}
	var names []string
	for _, p := range n.cfg.Peers {
		names = append(names, p.Name)
	}
	slices.Sort(names) // the order of the acceptors must not depend on the order in a file
	f, err := newFormation(names, n.identity, n.store.state.Founders)
	if err != nil {
		return fmt.Errorf("store %s: %w", n.cfg.DataDir, err)
	}
	n.formation = f
	if !f.formed() {
		n.log.Info("waiting for every node to start, to form the cluster", "nodes", names)
	}
	return n.recordFormation()
}

// warnIfUnjoined names the likely mistake of a node that no cluster has answered.
func (n *node) warnIfUnjoined() {
	if n.replica == nil {
		n.log.Warn("no cluster has been found, and with join = true this node forms none: " +
			"start the members of the cluster that it is to join or, for a new cluster, restart every node without join = true, PCNODE_JOIN and --join")
	}
}

// unformed returns why a node that belongs to no cluster admits only peers. It is safe on any goroutine.
func (n *node) unformed() error {
	if n.cfg.Join {
		return errors.New(nodeinfo.OnlyJoins)
	}
	return whyUnformed(n.dials.failures())
}

func (n *node) onFounding(l *link, m wire.Founding) error {
	if n.formation == nil {
		return nil
	}
	if err := n.formation.receive(l.peer, m); err != nil {
		return err
	}
	return n.recordFormation()
}

// recordFormation acts on the formation's progress. Once the founders are known, it stores
// them and only then tells the peers. Once all agree, it adopts the first membership.
func (n *node) recordFormation() error {
	f := n.formation
	if len(f.founders) > len(n.store.state.Founders) {
		n.store.state.Founders = f.founders
		if err := n.store.writeState(); err != nil {
			return err
		}
		for l := range n.links.all {
			if l.isPeer() {
				l.conn.Send(wire.Founding{Founders: f.founders})
			}
		}
	}
	if !f.formed() {
		return nil
	}
	return n.adopt(replica.State{Members: wire.FirstMembership(f.founders), CaughtUp: true})
}

// onMembership handles a peer's announcement of its cluster's membership. A node that has no
// cluster yet either adopts that one, or finds that its store must not vote.
func (n *node) onMembership(l *link, m wire.Membership) error {
	if n.replica != nil {
		return n.compareClusters(l, m)
	}
	founders := n.store.state.Founders
	first := wire.FirstMembership(founders)
	_, member := m.Acceptor(n.identity.Store)
	switch {
	case len(founders) > 0 && first.Cluster == m.Cluster:
		// The cluster that this node was founding has formed, and the peer saw that first.
		return n.adopt(replica.State{Members: first, CaughtUp: true})
	case member:
		// The cluster counts this store as a member, and the store does not remember the
		// cluster. So it has been restored from a copy that was made before it joined.
		return n.store.refuse(errRolledBack)
	case !n.cfg.Join && m.Epoch == 1 && !slices.Contains(nodeNames(m.Nodes), n.cfg.Name):
		return fmt.Errorf("the cluster has formed of %q, without %s; if its nodes were to start together, their files list different [[nodes]]. "+
			"To add this one, start it with --join, and run `pcnode member add %[2]s`", nodeNames(m.Nodes), n.cfg.Name)
	case !n.cfg.Join:
		return n.store.refuse(fmt.Errorf("it is new or was wiped, and the cluster knows %s by another store or by none", n.cfg.Name))
	default:
		// The node follows the cluster without a vote, until a change of membership adds it.
		return n.adopt(replica.State{Members: m, FenceMs: m.SealMs})
	}
}

// compareClusters deals with a peer of another cluster. Usually that peer has the wrong store,
// and is ignored. But if most of the configured nodes are of that cluster, and no peer has
// confirmed this node's store, then it is this node that has the wrong one, and it stops.
func (n *node) compareClusters(l *link, m wire.Membership) error {
	own := n.store.state.Members
	l.cluster = m.Cluster
	if m.Cluster == own.Cluster {
		return nil
	}
	others := make(map[string]bool) // by name, since a peer may have several links
	for other := range n.links.all {
		if other.cluster == m.Cluster {
			others[other.peer.Name] = true
		}
	}
	outnumbered := len(others) > len(n.cfg.Peers)/2
	// The only member of a cluster can serve without hearing from anybody, so that proves nothing.
	confirmed := n.replica.Serving() && len(own.Nodes) != 1
	if outnumbered && !confirmed {
		return n.store.refuse(fmt.Errorf("it is another cluster's: it belongs to %v, and the other nodes to %v", own.Cluster, m.Cluster))
	}
	if n.throttle.allow("cluster") {
		n.log.Error("a peer's store is another cluster's, and is ignored", "peer", l.peer.Name, "cluster", m.Cluster.String())
	}
	return nil
}

// adopt ties the store to a cluster for good, and starts the replica once that is durable.
func (n *node) adopt(s replica.State) error {
	n.store.state.State = s
	n.formation = nil
	if err := n.store.writeState(); err != nil {
		return err
	}
	n.startReplica()
	return nil
}

// startReplica runs once, when the store is known to belong to a cluster.
func (n *node) startReplica() {
	live := n.store.Live()
	n.store.releaseOldRecords()

	// A single member is its own majority, so it would pass the stale-store check alone. If the
	// configuration lists nodes that the store has never heard of, the store may be a copy from
	// before they were added, so the replica must hear from one of them first.
	members := n.store.state.Members
	known := nodeNames(slices.Concat(members.Nodes, members.Previous))
	unknown := func(p Peer) bool { return !slices.Contains(known, p.Name) }
	mayHavePeers := len(members.Nodes) == 1 && slices.ContainsFunc(n.cfg.Peers, unknown)
	if mayHavePeers {
		n.log.Warn("the store knows a cluster of one node and the file lists others: waiting to hear from one of them, in case the store is an old copy")
	}

	n.attach(replica.New(replica.Config{
		Self: n.identity.Store, Boot: n.store.Boot(), Run: agent.NewIncarnation(), Writes: n.store.Writes(),
		Retention: n.cfg.Retention, Resources: resourceNames(n.resources), Watched: watchedNames(n.resources), MayHavePeers: mayHavePeers,
		State: n.store.state.State, Live: live, Store: n.store.Store,
	}))
	n.advance()
	n.log.Info("the cluster has formed", "cluster", members.Cluster.String(), "open_transactions", len(live))
}
