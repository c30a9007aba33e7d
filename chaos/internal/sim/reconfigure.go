package sim

import (
	"maps"
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/internal/core/sweep"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// This file plays the operator who edits the resources in the nodes' files. The applications take
// no notice, as those of the first release do not, so branches go on arriving in a resource that
// has been removed.

// An edit is what a node's file says of a resource.
type edit uint8

const (
	rightURL edit = iota
	// newPassword is a right URL after which the earlier ones soon stop working.
	newPassword
	// deadURL leads to nothing. It is corrected only when the node starts again, so the URL before
	// it has to finish everything.
	deadURL
	otherDatabase
	removed
	editKinds
)

const (
	// longestEdit is long enough for a removed resource to be dropped.
	longestEdit = 24 * time.Second
	// otherStore is the identity of otherDatabase. No failover gives it to a resource.
	otherStore = 1
)

// A url is one of a node's endpoints.
type url struct {
	*resource
	edit    edit
	revoked bool
	listed  wire.Resource

	before moment // when the last listing that the replica has taken was asked for
}

// A moment is what a resource held prepared at one time.
type moment struct {
	prepared []wire.XID
	run      uint64
}

func (r *resource) moment() moment { return moment{slices.Clone(r.primary.prepared), r.runs} }

// works reports whether calls reach the resource's database.
func (u *url) works() bool { return !u.revoked && (u.edit == rightURL || u.edit == newPassword) }

func (u *url) listFor(p *process, req sweep.Request, answer func(sweep.Result, bool)) {
	if u.works() {
		u.resource.listFor(p, req, func(result sweep.Result, ok bool) {
			// Each resource counts its runs from 1, and no two real servers name theirs alike.
			if result.History.Run != 0 {
				result.History.Run += uint64(u.host) << 32
			}
			answer(result, ok)
		})
		return
	}
	empty := rm.Listing{Store: otherStore, Complete: true}
	p.after(u.w.flightTime(0), func() { answer(sweep.Result{Listing: empty}, u.edit == otherDatabase) })
}

func (u *url) finishFor(p *process, xid wire.XID, outcome wire.Outcome, answer func(error)) {
	if u.works() {
		u.resource.finishFor(p, xid, outcome, answer)
	} else {
		p.after(u.w.flightTime(0), func() { answer(errCall) })
	}
}

// readFile returns the resources of a node that is starting, and numbers its endpoints.
func (n *node) readFile() (names []string) {
	n.urls = make(map[int]*url)
	for _, r := range n.w.public() {
		if n.file[r] == deadURL {
			n.file[r] = rightURL
		}
		if n.file[r] != removed {
			n.urls[len(names)] = &url{resource: r, edit: n.file[r], listed: wire.Resource{Name: r.name}}
			names = append(names, r.name)
		}
	}
	return names
}

// announced returns what the node tells others of its resources.
func (n *node) announced() (all []wire.Resource) {
	for _, e := range n.replica.Endpoints() {
		if e.Phase == replica.Active {
			all = append(all, n.urls[e.ID].listed)
		}
	}
	return all
}

// reconfigure edits one node's file or all of them, and puts the right URL back later.
func (w *world) reconfigure(n *node) {
	r, e, lasts := pick(w.rng, w.public()...), edit(w.rng.IntN(int(editKinds))), pick(w.rng, w.anyScale(longestEdit), w.upTo(longestEdit))
	nodes := pick(w.rng, []*node{n}, w.nodes)
	for _, n := range nodes {
		// A dead URL after a wrong one would never be corrected.
		if e != deadURL || n.file[r] < otherDatabase {
			n.edit(r, e)
		}
	}
	w.struck("%d files get edit %d of %s for %v", len(nodes), e, r.name, lasts)
	if e < otherDatabase {
		return
	}
	w.excuseUntil(r, w.now+lasts+longestDelay)
	w.after(lasts, func() {
		for _, n := range nodes {
			n.edit(r, rightURL)
		}
	})
}

// excuseUntil allows the branches of this time to be held for the operator. A node keeps no
// archive for a database that it does not have, and has it again only once it has listed it.
func (w *world) excuseUntil(r *resource, end time.Duration) {
	for _, h := range w.oracle.all {
		h.disturbed = true
	}
	if slices.ContainsFunc(w.nodes, func(n *node) bool { return n.up && !n.usesRightURL(r) }) {
		end = max(end, w.now+longestDelay)
	}
	if w.now < end {
		w.after(time.Second, func() { w.excuseUntil(r, end) })
	}
}

func (n *node) edit(r *resource, e edit) {
	n.file[r] = e
	n.after(0, func() {
		n.post(func() {
			if n.file[r] != e {
				return // a later edit has overtaken it
			}
			if e == removed {
				n.replica.RemoveResource(r.name)
				return
			}
			if e == deadURL && !n.usesRightURL(r) {
				n.file[r], e = rightURL, rightURL
			}
			id := n.replica.OpenEndpoint(r.name, n.w.plan.lockWaits)
			for _, known := range n.replica.Endpoints() {
				if old := n.urls[known.ID]; e == newPassword && old != nil && old.resource == r && old.works() {
					old.revoked = true
					n.restoreIfNeeded(old)
				}
			}
			n.urls[id] = &url{resource: r, edit: e, listed: wire.Resource{Name: r.name}}
		})
	})
}

// restoreIfNeeded has the operator make a revoked URL work again once the faults have stopped, if
// the node last found another server there than today's. The node cannot tell that it needs that
// URL no longer, so it rightly keeps it, and the archive with it, for up to a day. It must drop
// any other revoked URL by itself.
func (n *node) restoreIfNeeded(u *url) {
	current := u.before.run == u.runs && u.listed.Store == u.primary.store && u.listed.Term == u.primary.term
	if n.w.calm && !current {
		u.revoked = false
		return
	}
	n.after(time.Second, func() { n.restoreIfNeeded(u) })
}

func (n *node) usesRightURL(r *resource) bool {
	return slices.ContainsFunc(n.replica.Endpoints(), func(e replica.Endpoint) bool {
		return e.Resource == r.name && e.Phase == replica.Active && n.urls[e.ID].works()
	})
}

// checkEndpoints checks that no endpoint is dropped while it is the only way to a branch in doubt.
func (n *node) checkEndpoints(out replica.Output) {
	for _, d := range out.Dropped {
		u := n.urls[d.Resource]
		delete(n.urls, d.Resource)
		n.w.logf("%s drops a URL of %s for reason %d", n.name, u.name, d.Why)
		successor := slices.ContainsFunc(slices.Collect(maps.Values(n.urls)), func(other *url) bool {
			return other.resource == u.resource && other.edit < deadURL
		})
		// A URL that has come to lead elsewhere by itself is no way to those branches.
		misled := slices.Contains(n.w.plan.faults, impostor) || u.former != nil
		neverListed := u.listed.Store == 0
		if !u.works() || successor || misled || neverListed || u.before.run != u.runs {
			continue
		}
		if i := slices.IndexFunc(u.before.prepared, u.primary.holds); i >= 0 {
			violate("%s drops %s, which has held %v since before its last listing", n.name, u.name, u.before.prepared[i])
		}
	}
}
