package node

import (
	"slices"

	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/internal/core/sweep"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A resource's name must lead everybody to one database. Each node tells the others,
// and the applications, which store it finds there.

func (n *node) resourceStores() (stores []wire.Resource) {
	for _, r := range n.resources {
		stores = append(stores, r.announced)
	}
	return stores
}

// noteStore is given only listings that the sweep has accepted, so a store's term never falls.
func (n *node) noteStore(r *resource, l rm.Listing) {
	was, is := r.announced, wire.Resource{Name: r.name, Store: l.Store, Term: l.History.Term, Role: l.Role}
	if len(is.Role) > limit.Role {
		is.Role = "" // no frame could carry it
	}
	switch {
	case is == was:
		return
	case was.Store == 0:
	case !sweep.Continues(l, was.Store):
		if n.notices.due("swap " + r.name) {
			n.log.Error("a resource's URL now leads to another database; commits that wait for the old one are kept",
				"resource", r.name, "store", is.Store.String(), "old_store", was.Store.String())
		}
	case is.Store != was.Store || is.Term != was.Term:
		n.log.Warn("a resource has failed over", "resource", r.name, "store", is.Store.String(), "term", is.Term)
	}
	r.announced = is
	v := *n.view.Load()
	v.resources = n.resourceStores()
	n.setView(v)
	n.broadcast(wire.Resources{Resources: v.resources})
	for l := range n.links {
		n.compareResources(l)
	}
}

func (n *node) compareResources(l *link) {
	for _, theirs := range l.resources {
		i := slices.IndexFunc(n.resources, func(r *resource) bool { return r.name == theirs.Name })
		// After a failover, a peer may take a moment longer to find the new primary.
		if i < 0 || theirs.Store == 0 || sweep.Continues(n.resources[i].track.listing, theirs.Store) {
			continue
		}
		if ours := n.resources[i].announced.Store; ours != 0 && n.notices.due("differ "+theirs.Name) {
			n.log.Error("a resource's URL leads to one database here and to another on a peer",
				"resource", theirs.Name, "store", ours.String(), "peer", l.peer.Name, "peer_store", theirs.Store.String())
		}
	}
}
