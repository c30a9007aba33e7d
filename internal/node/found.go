package node

import (
	"github.com/paxoscommit/paxoscommit/internal/replica"
	"github.com/paxoscommit/paxoscommit/wire"
)

// resumeFormation picks up from what the store remembers of its cluster.
func (n *node) resumeFormation() (err error) {
	var names []string
	for _, p := range n.cfg.Peers {
		names = append(names, p.Name)
	}
	if n.formation, err = newFormation(names, n.self, n.store.ID(), n.store.Founding()); err != nil {
		return err
	}
	if !n.formation.state.Formed {
		n.log.Info("waiting for every node to start, to form the cluster", "nodes", names)
		return nil
	}
	return n.recordFormation()
}

func (n *node) onFounding(l *link, m wire.Founding) {
	if n.replica != nil {
		if !n.counts(l) && n.notices.due("store") {
			n.log.Error("a peer has another store than the cluster formed with, and is ignored", "peer", n.cfg.Peers[l.party.Node].Name)
		}
		return
	}
	changed, err := n.formation.hear(l.party.Node, l.store, m)
	if changed {
		err = n.recordFormation()
	}
	if n.failure = err; err == nil && n.replica != nil {
		n.advance()
	}
}

// recordFormation stores the formation's state, tells the peers, and starts the
// replica if the cluster has formed.
func (n *node) recordFormation() error {
	state := n.formation.state
	if err := n.store.SetFounding(state); err != nil {
		return err
	}
	for _, links := range n.peers {
		for _, l := range links {
			l.conn.Send(state)
		}
	}
	if !state.Formed {
		return nil
	}
	members, live := wire.FirstMembership(state.Founders), n.store.Live()
	n.replica = replica.New(replica.Config{
		Members: members, Self: n.self, Boot: n.store.Boot(), Resources: n.resourceNames(), Live: live, Closed: n.store.Closed,
	})
	n.members.Store(&members)
	n.countLinks()
	n.log.Info("the cluster has formed", "cluster", members.Cluster.String(), "open_transactions", len(live))
	return nil
}
