package node

import (
	"errors"
	"fmt"
	"slices"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A formation is the state machine by which new nodes agree on the first membership. It does
// no I/O.
//
// The founders are the configured nodes, each with the id of its store. A node records them
// once, when it has met them all or a peer has sent its own record, and never changes them.
// The cluster has formed when every founder has recorded the same list. A node that loses its
// store comes back with a new id, which is not on that list. So it cannot form a second
// cluster while any founder remembers the first.
type formation struct {
	self     ballot.Acceptor
	met      []wire.Node // the configured nodes, in the order of the acceptors; Store is zero until met
	agreed   ballot.Set  // the peers that are known to have recorded the same founders
	founders []wire.Node // empty until recorded; the node must store them before it sends them
}

// newFormation takes the sorted names of the configured nodes, and the founders that an
// earlier start recorded, if any.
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

// receive takes a peer's Founding. After an error this node must stop.
func (f *formation) receive(peer wire.Node, m wire.Founding) error {
	from := slices.IndexFunc(f.met, func(n wire.Node) bool { return n.Name == peer.Name })
	if from < 0 || from == int(f.self) {
		return nil
	}
	if len(m.Founders) > 0 {
		if err := f.checkFounders(peer, m.Founders); err != nil {
			return err
		}
		f.founders = m.Founders
		f.agreed = f.agreed.With(ballot.Acceptor(from))
	}
	f.meet(ballot.Acceptor(from), peer.Store)
	return nil
}

// checkFounders returns an error unless this node can agree to the founders that a peer has recorded.
func (f *formation) checkFounders(peer wire.Node, theirs []wire.Node) error {
	if !f.namesMatch(theirs) {
		return fmt.Errorf("%s has the nodes %q, and this configuration has %q; [[nodes]] must be the same in every file", peer.Name, nodeNames(theirs), nodeNames(f.met))
	}
	namesThisStore := theirs[f.self] == f.met[f.self]
	contradictsOurs := len(f.founders) > 0 && !slices.Equal(theirs, f.founders)
	if !namesThisStore || contradictsOurs {
		return errors.New("a store was replaced while the cluster was forming. " +
			"If no node has logged that it formed, stop them all, delete their stores and start again")
	}
	return nil
}

// meet notes a node's store, and records the founders if that was the last one unknown.
func (f *formation) meet(a ballot.Acceptor, store wire.StoreID) {
	f.met[a].Store = store
	metAll := !slices.ContainsFunc(f.met, func(n wire.Node) bool { return n.Store == 0 })
	if len(f.founders) == 0 && metAll {
		f.founders = slices.Clone(f.met)
	}
}

// formed reports whether every founder is known to have recorded the same list.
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
