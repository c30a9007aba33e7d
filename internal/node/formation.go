package node

import (
	"errors"
	"fmt"
	"slices"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A formation is how the first membership comes about. A node records the
// founders once, when it has met them all, and the cluster has formed when every
// founder has recorded the same. So a node that has lost its store cannot form
// another cluster while any founder remembers the first. It does no I/O.
type formation struct {
	self     ballot.Acceptor
	met      []wire.Node // in the order of the acceptors; Store is zero until met
	agreed   ballot.Set  // who has recorded founders
	founders []wire.Node // must be durable before they are sent
}

// newFormation takes the founders' names in order, and those that were recorded.
func newFormation(names []string, self wire.Node, recorded []wire.Node) (*formation, error) {
	if len(names)%2 == 0 {
		return nil, fmt.Errorf("a cluster forms with an odd number of nodes, not %d; a node for one that exists needs --join", len(names))
	}
	f := &formation{self: ballot.Acceptor(slices.Index(names, self.Name)), founders: recorded}
	for _, name := range names {
		f.met = append(f.met, wire.Node{Name: name})
	}
	if len(recorded) > 0 && !f.namesMatch(recorded) {
		return nil, fmt.Errorf("it began to form a cluster of %q, and the configuration has %q", nodeNames(recorded), names)
	}
	f.meet(f.self, self.Store)
	return f, nil
}

// hear takes a peer's Founding. After an error this node must stop.
func (f *formation) hear(peer wire.Node, m wire.Founding) error {
	from := slices.IndexFunc(f.met, func(n wire.Node) bool { return n.Name == peer.Name })
	switch {
	case from < 0 || from == int(f.self):
		return nil
	case len(m.Founders) == 0:
	case !f.namesMatch(m.Founders):
		return fmt.Errorf("%s has the nodes %q, and this configuration has %q", peer.Name, nodeNames(m.Founders), nodeNames(f.met))
	case m.Founders[f.self] != f.met[f.self], len(f.founders) > 0 && !slices.Equal(m.Founders, f.founders):
		return errors.New("a store was replaced while the cluster was forming. " +
			"If no node has logged that it formed, stop them all, delete their stores and start again")
	default:
		f.founders, f.agreed = m.Founders, f.agreed.With(ballot.Acceptor(from))
	}
	f.meet(ballot.Acceptor(from), peer.Store)
	return nil
}

func (f *formation) meet(a ballot.Acceptor, store wire.StoreID) {
	f.met[a].Store = store
	if len(f.founders) == 0 && !slices.ContainsFunc(f.met, func(n wire.Node) bool { return n.Store == 0 }) {
		f.founders = slices.Clone(f.met)
	}
}

func (f *formation) formed() bool {
	return len(f.founders) > 0 && f.agreed.With(f.self) == ballot.All(len(f.met))
}

func (f *formation) namesMatch(nodes []wire.Node) bool {
	return slices.Equal(nodeNames(nodes), nodeNames(f.met))
}

func nodeNames(nodes []wire.Node) (names []string) {
	for _, n := range nodes {
		names = append(names, n.Name)
	}
	return names
}
