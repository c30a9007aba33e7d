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
	self   ballot.Acceptor
	met    []wire.Node   // in the order of the acceptors; Store is zero until met
	agreed ballot.Set    // who has recorded state.Founders
	state  wire.Founding // must be durable before it is sent
}

func newFormation(names []string, self ballot.Acceptor, store wire.StoreID, stored wire.Founding) (*formation, error) {
	f := &formation{self: self, state: stored}
	for _, name := range names {
		f.met = append(f.met, wire.Node{Name: name})
	}
	f.met[self].Store = store
	if len(stored.Founders) > 0 {
		if !f.namesMatch(stored.Founders) {
			return nil, fmt.Errorf("it belongs to the nodes %q and the configuration has %q: editing the file does not change the acceptor set",
				nodeNames(stored.Founders), names)
		}
		if stored.Founders[self].Store != store {
			return nil, fmt.Errorf("it is not %s's store but another node's", names[self])
		}
	}
	f.settle()
	return f, nil
}

// hear takes a peer's Founding, and reports whether state has changed. After an
// error this node must stop.
func (f *formation) hear(from ballot.Acceptor, store wire.StoreID, m wire.Founding) (changed bool, err error) {
	if f.state.Formed {
		return false, nil
	}
	recorded := len(f.state.Founders) > 0
	f.met[from].Store = store
	switch {
	case len(m.Founders) == 0:
	case !f.namesMatch(m.Founders):
		return false, fmt.Errorf("%s has the nodes %q, and this configuration has %q", f.met[from].Name, nodeNames(m.Founders), nodeNames(f.met))
	case m.Formed && !slices.Equal(m.Founders, f.state.Founders):
		return false, fmt.Errorf("the cluster knows %s by a store that this one is not, or is an old copy of. "+
			"A node that has lost its promises must not vote: bring its store back, or go on without it", f.met[f.self].Name)
	case m.Founders[f.self] != f.met[f.self], recorded && !slices.Equal(m.Founders, f.state.Founders):
		return false, errors.New("a store was replaced while the cluster was forming. " +
			"If no node has logged that it formed, stop them all, delete their stores and start again")
	default:
		f.state, f.agreed = m, f.agreed.With(from)
	}
	f.settle()
	return f.state.Formed || recorded != (len(f.state.Founders) > 0), nil
}

func (f *formation) settle() {
	if len(f.state.Founders) == 0 && !slices.ContainsFunc(f.met, func(n wire.Node) bool { return n.Store == 0 }) {
		f.state.Founders = slices.Clone(f.met)
	}
	if len(f.state.Founders) > 0 && f.agreed.With(f.self) == ballot.All(len(f.met)) {
		f.state.Formed = true
	}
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
