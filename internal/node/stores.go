package node

import (
	"slices"

	"github.com/paxoscommit/paxoscommit/internal/limit"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A resource's name must lead everybody to one database. Each node tells the others,
// and the applications, which store it finds there.

func (n *node) resourceStores() (stores []wire.Resource) {
	for _, r := range n.resources {
		stores = append(stores, wire.Resource{Name: r.name, Store: r.store, Role: r.role})
	}
	return stores
}

func (n *node) noteStore(r *resource, store wire.StoreID, role string) {
	if len(role) > limit.Role {
		role = "" // no frame could carry it
	}
	if r.store == store && r.role == role {
		return
	}
	if r.store != 0 && r.store != store && n.notices.due("swap "+r.name) {
		n.log.Error("a resource's URL now leads to another database; commits that wait for the old one are kept",
			"resource", r.name, "store", store.String(), "old_store", r.store.String())
	}
	r.store, r.role = store, role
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
		if i < 0 || theirs.Store == 0 {
			continue
		}
		if ours := n.resources[i].store; ours != 0 && ours != theirs.Store && n.notices.due("differ "+theirs.Name) {
			n.log.Error("a resource's URL leads to one database here and to another on a peer",
				"resource", theirs.Name, "store", ours.String(), "peer", l.peer.Name, "peer_store", theirs.Store.String())
		}
	}
}
