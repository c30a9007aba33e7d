package node

import (
	"errors"
	"fmt"
	"slices"

	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/internal/node/storeformat"
	"github.com/paxoscommit/paxoscommit/internal/sdk/agent"
	"github.com/paxoscommit/paxoscommit/storage"
	"github.com/paxoscommit/paxoscommit/wire"
)

// This file decides which cluster a store belongs to, and whether it may vote there.

var errRolledBack = errors.New("it is an old copy: the other nodes have known it further on")

// unfit refuses a store that may have lost a promise, and says how to go on.
func (c Config) unfit(why error) error {
	advice := "If the right store cannot be brought back"
	if errors.Is(why, storage.ErrNewerFormat) {
		advice = "Run a newer pcnode. Failing that"
	}
	return fmt.Errorf("the store in %s must not vote: %w. %s, move that directory away, "+
		"start this node with `pcnode serve --join`, and run `pcnode member replace %s`", c.DataDir, why, advice, c.Name)
}

// openStore picks up from what the store remembers.
func (n *node) openStore() (err error) {
	if n.store, err = storage.Open(n.cfg.DataDir); errors.Is(err, storage.ErrDamaged) || errors.Is(err, storage.ErrNewerFormat) {
		return n.cfg.unfit(err)
	} else if err != nil {
		return err
	}
	if err := n.resume(); err != nil {
		return errors.Join(err, n.store.Close())
	}
	return nil
}

func (n *node) resume() (err error) {
	n.identity, n.state = wire.Node{Name: n.cfg.Name, Store: n.store.ID()}, storeformat.NodeState{Name: n.cfg.Name}
	if stored := n.store.State(); stored != nil {
		if n.state, err = storeformat.DecodeNodeState(stored); err != nil {
			return n.cfg.unfit(err)
		}
	}
	switch {
	case n.state.Name != n.cfg.Name:
		return n.cfg.unfit(fmt.Errorf("it is another node's: %s wrote it", n.state.Name))
	case n.state.RolledBack:
		return n.cfg.unfit(errRolledBack)
	case n.state.Members.Epoch != 0:
		n.startReplica()
		return nil
	case n.cfg.Join:
		n.log.Info("waiting to hear from the cluster, to join it")
		return nil
	}
	var names []string
	for _, p := range n.cfg.Peers {
		names = append(names, p.Name)
	}
	slices.Sort(names) // the order of the acceptors must not depend on the order in a file
	if n.formation, err = newFormation(names, n.identity, n.state.Founders); err != nil {
		return fmt.Errorf("store %s: %w", n.cfg.DataDir, err)
	}
	if !n.formation.formed() {
		n.log.Info("waiting for every node to start, to form the cluster", "nodes", names)
	}
	return n.recordFormation()
}

func (n *node) onFounding(l *link, m wire.Founding) (err error) {
	if n.formation == nil {
		return nil
	}
	if err := n.formation.hear(l.peer, m); err != nil {
		return err
	}
	return n.recordFormation()
}

// recordFormation stores how far the formation has got, and tells the peers.
func (n *node) recordFormation() error {
	f := n.formation
	if len(f.founders) > len(n.state.Founders) {
		n.state.Founders = f.founders
		if err := n.store.SaveState(n.state.Encode()); err != nil {
			return err
		}
		for l := range n.links {
			if l.isPeer() {
				l.conn.Send(wire.Founding{Founders: f.founders})
			}
		}
	}
	if !f.formed() {
		return nil
	}
	return n.belong(replica.State{Members: wire.FirstMembership(f.founders), CaughtUp: true})
}

// onMembership takes a peer's word that its cluster has formed.
func (n *node) onMembership(l *link, m wire.Membership) error {
	if n.replica != nil {
		return n.compareClusters(l, m)
	}
	first := wire.FirstMembership(n.state.Founders)
	_, named := m.Acceptor(n.identity.Store)
	switch {
	case len(n.state.Founders) > 0 && first.Cluster == m.Cluster:
		return n.belong(replica.State{Members: first, CaughtUp: true})
	case named:
		return n.cfg.unfit(errRolledBack)
	case !n.cfg.Join:
		return n.cfg.unfit(fmt.Errorf("it is new or was wiped, and the cluster knows %s by another store or by none", n.cfg.Name))
	default:
		return n.belong(replica.State{Members: m, FenceMs: m.SealMs})
	}
}

// compareClusters stops a node when most of the nodes in its file are of one other cluster.
func (n *node) compareClusters(l *link, m wire.Membership) error {
	own := n.state.Members.Cluster
	if l.cluster = m.Cluster; m.Cluster == own {
		return nil
	}
	others := make(map[string]bool)
	for l := range n.links {
		if l.cluster == m.Cluster {
			others[l.peer.Name] = true
		}
	}
	if len(others) > len(n.cfg.Peers)/2 && (!n.replica.Serving() || len(n.state.Members.Nodes) == 1) {
		return n.cfg.unfit(fmt.Errorf("it is another cluster's: it belongs to %v, and the other nodes to %v", own, m.Cluster))
	}
	if n.notices.due("cluster") {
		n.log.Error("a peer's store is another cluster's, and is ignored", "peer", l.peer.Name, "cluster", m.Cluster.String())
	}
	return nil
}

// belong ties the store to a cluster, for good.
func (n *node) belong(s replica.State) error {
	n.state.State, n.formation = s, nil
	if err := n.store.SaveState(n.state.Encode()); err != nil {
		return err
	}
	n.startReplica()
	return nil
}

func (n *node) startReplica() {
	live := n.store.Live()
	n.forget()
	known := nodeNames(slices.Concat(n.state.Members.Nodes, n.state.Members.Previous))
	wary := len(n.state.Members.Nodes) == 1 && slices.ContainsFunc(n.cfg.Peers, func(p Peer) bool { return !slices.Contains(known, p.Name) })
	if wary {
		n.log.Warn("the store knows a cluster of one node and the file lists others: waiting to hear from one of them, in case the store is an old copy")
	}
	n.replica = replica.New(replica.Config{
		Self: n.identity.Store, Boot: n.store.Boot(), Run: agent.NewIncarnation(), Writes: n.store.Writes(), Retention: n.cfg.Retention,
		Resources: n.resourceNames(), State: n.state.State, Live: live, Store: n.store, MayHavePeers: wary,
	})
	n.advance()
	n.log.Info("the cluster has formed", "cluster", n.state.Members.Cluster.String(), "open_transactions", len(live))
}
