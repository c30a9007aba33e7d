package node

import (
	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/internal/core/sweep"
	kinds "github.com/paxoscommit/paxoscommit/internal/resource"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A resource's name must lead everybody to the same database, or a node would look for a
// branch in the wrong place. So each node announces, to its peers and to applications, the
// identity of the database that it finds under each name.

// noteDatabase announces a change in the database behind a resource. It is given only
// listings that the replica has accepted, so the term announced for a database never falls.
func (n *node) noteDatabase(r *resource, l rm.Listing) {
	old := r.announced
	found := wire.Resource{Name: r.name, Store: l.Store, Term: l.History.Term, Role: l.Role}
	if len(found.Role) > limit.Role {
		found.Role = "" // the receivers would reject a message with so long a role
	}
	switch {
	case found == old:
		return
	case old.Store == 0:
		// This is the first listing, so there is nothing to compare it with.
	case !sweep.Continues(l, old.Store):
		if n.throttle.allow("swap " + r.name) {
			n.log.Error("a resource's URL now leads to another database; commits that wait for the old one are kept",
				"resource", r.name, "store", found.Store.String(), "old_store", old.Store.String())
		}
	case found.Store != old.Store || found.Term != old.Term:
		n.log.Warn("a resource has failed over", "resource", r.name, "store", found.Store.String(), "term", found.Term)
	}
	n.warnOfAlias(r, found.Store)
	r.announced = found
	n.followEndpoints() // a first listing may also have put a new URL in use
}

// warnOfAlias logs that another of the node's resources is the same database as r.
func (n *node) warnOfAlias(r *resource, database wire.StoreID) {
	if database == kinds.NullDatabase {
		return
	}
	for _, other := range n.resources {
		if other.name != r.name && other.announced.Store == database && n.throttle.allow("alias "+r.name) {
			n.log.Warn("two resources are one database, so a transaction that uses both can wait for its own locks", "resource", r.name, "other", other.name)
		}
	}
}

// compareDatabases logs an error if a peer has announced another database than this node finds
// under the same name.
func (n *node) compareDatabases(l *link) {
	for _, theirs := range l.resources {
		i := indexOfName(n.resources, theirs.Name)
		if i < 0 || theirs.Store == 0 || n.resources[i].phase != replica.Active {
			continue
		}
		// A predecessor of our database is no conflict: after a failover, the peer may take a
		// moment longer to find the new primary.
		if sweep.Continues(n.resources[i].last.listing, theirs.Store) {
			continue
		}
		if ours := n.resources[i].announced.Store; ours != 0 && n.throttle.allow("differ "+theirs.Name) {
			n.log.Error("a resource's URL leads to one database here and to another on a peer",
				"resource", theirs.Name, "store", ours.String(), "peer", l.peer.Name, "peer_store", theirs.Store.String())
		}
	}
}
