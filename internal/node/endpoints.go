package node

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/internal/core/sweep"
	"github.com/paxoscommit/paxoscommit/internal/node/httpapi"
	"github.com/paxoscommit/paxoscommit/internal/ops/nodeinfo"
	kinds "github.com/paxoscommit/paxoscommit/internal/resource"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// The replica decides which URL of a resource is in use, and when an old one is dropped. This
// file gives it the changes to the node's file, and has the rest of the node follow its decisions.

// holdReportAfter is how long a retiring endpoint may wait for its last transactions before the
// log says why it is still there.
const holdReportAfter = 10 * time.Second

// submit has the loop carry a change out, and waits for that.
func (n *node) submit(ctx context.Context, c change) error {
	done := make(chan error, 1)
	n.sched.onLoop(func() { done <- n.changeResources(c) })
	select {
	case err := <-done:
		return err
	case <-n.sched.stopped:
	}
	select {
	case err := <-done:
		return err
	default:
		<-ctx.Done() // it ends with the loop
		return ctx.Err()
	}
}

func (n *node) changeResources(c change) error {
	if n.replica == nil {
		n.replaceResources(c)
		return nil
	}
	if len(n.endpoints)+len(c.opened) > replica.MaxEndpoints {
		return fmt.Errorf("too many earlier URLs are still being swept: a node holds at most %d in all", replica.MaxEndpoints)
	}
	for _, name := range c.removed {
		n.replica.RemoveResource(name)
	}
	for _, name := range slices.Sorted(maps.Keys(c.opened)) {
		r := newResource(name, c.opened[name])
		_, watched := r.Resource.(kinds.LockViewer)
		n.enlist(n.replica.OpenEndpoint(name, watched), r)
	}
	n.followEndpoints()
	return nil
}

// replaceResources is for a node that has no cluster yet, and so nothing in doubt.
func (n *node) replaceResources(c change) {
	old := n.resources
	n.resources = newResources(c.opened)
	var replaced []*resource
	for _, r := range old {
		if c.opened[r.name] != nil || slices.Contains(c.removed, r.name) {
			replaced = append(replaced, r)
		} else {
			n.resources = append(n.resources, r)
		}
	}
	slices.SortFunc(n.resources, byName)
	n.announce()
	for _, r := range replaced {
		n.release(r)
	}
}

// enlist gives a resource the parts that make the replica's calls to it.
func (n *node) enlist(id int, r *resource) {
	r.id = id
	r.sched = n.sched.child()
	r.sweeper = &sweeper{
		replica: n.replica, resource: r, onListed: n.noteDatabase,
		machine: n.machine, traces: n.traces, sched: r.sched, log: n.log, throttle: n.throttle,
	}
	r.damage = &damageDetector{
		name: r.name, resource: r.Resource, count: func(damaged uint32) { n.replica.Damaged(r.name, damaged) },
		sched: r.sched, log: n.log, throttle: n.throttle,
	}
	n.endpoints[id] = r
}

// followEndpoints takes the replica's endpoints as they are now.
func (n *node) followEndpoints() {
	before := n.resources
	n.resources = nil
	for _, e := range n.replica.Endpoints() {
		r := n.endpoints[e.ID]
		if r.phase == replica.Pending && e.Phase == replica.Active {
			n.logSwitch(before[indexOfName(before, r.name)], r)
		}
		if r.phase != e.Phase {
			r.phase, r.phaseAt = e.Phase, time.Now()
		}
		if e.Shown {
			n.resources = append(n.resources, r)
		}
	}
	slices.SortFunc(n.resources, byName)
	n.inspector.resources = n.resources
	n.announce()
}

func (n *node) logSwitch(old, now *resource) {
	log := n.log.With("resource", now.name, "store", now.last.listing.Store.String())
	if was := old.announced.Store; was != 0 && !sweep.Continues(now.last.listing, was) {
		log.Warn("a resource's new URL is in use, and leads to another database; the old one is swept until nothing is in doubt there", "old_store", was.String())
	} else {
		log.Info("a resource's new URL is in use")
	}
}

// announce tells the gateway, the peers and the applications which resources the node has.
func (n *node) announce() {
	n.gateway.SetResources(n.gatewayResources())
	v := *n.view.Load()
	announced := announcements(n.resources)
	if slices.Equal(announced, v.resources) {
		return
	}
	v.resources = announced
	n.setView(v)
	n.links.broadcast(wire.Resources{Resources: announced})
	for l := range n.links.all {
		n.compareDatabases(l)
	}
}

// gatewayResources returns the active endpoints, and those that retire, oldest first.
func (n *node) gatewayResources() (all []httpapi.Resource) {
	endpoints := n.resources
	if n.replica != nil {
		endpoints = nil
		for _, e := range n.replica.Endpoints() {
			endpoints = append(endpoints, n.endpoints[e.ID])
		}
	}
	for _, r := range endpoints {
		if r.phase != replica.Pending {
			all = append(all, httpapi.Resource{Name: r.name, Endpoint: r.shared, Database: r.announced.Store, Retiring: r.phase == replica.Retiring})
		}
	}
	return all
}

// dropEndpoints comes after the round's calls have been started, since some may be for these.
func (n *node) dropEndpoints(ctx context.Context, dropped []replica.Dropped) {
	for _, d := range dropped {
		r := n.endpoints[d.Resource]
		delete(n.endpoints, d.Resource)
		r.dropped, r.damage.stopped = true, true
		i := indexOfName(n.resources, r.name)
		switch d.Why {
		case replica.DropSuperseded:
			if i >= 0 {
				n.resources[i].damage.takeOver(ctx, r.damage)
			}
		case replica.DropDrained:
			n.log.Info("stopped sweeping a database that has left the file, since nothing is in doubt there",
				"resource", r.name, "store", r.last.listing.Store.String())
		case replica.DropUnchecked:
			n.log.Warn("stopped sweeping a URL that has left the file and cannot be listed; if a branch is prepared there, put the URL back",
				"resource", r.name, "error", r.last.listErr)
		case replica.DropUnused:
		}
		n.release(r)
	}
}

// release closes a resource once the calls to it have ended. Nothing may start another.
func (n *node) release(r *resource) {
	n.sched.spawn(func() {
		r.shared.Wait()
		if r.sched != nil {
			r.sched.tasks.Wait()
		}
		kinds.CloseAll(map[string]rm.Resource{r.name: r.Resource})
	})
}

// closeResources closes those that are left when the node has stopped.
func (n *node) closeResources() {
	left := make(map[string]rm.Resource)
	for id, r := range n.endpoints {
		left[fmt.Sprint(id)] = r.Resource
	}
	if n.replica == nil {
		for _, r := range n.resources {
			left[r.name] = r.Resource
		}
	}
	kinds.CloseAll(left)
}

var holds = map[replica.Hold]string{
	replica.HoldGrace:       "its last transactions may still arrive",
	replica.HoldWork:        "a transaction is still at work in it",
	replica.HoldDoubt:       "it has branches in doubt",
	replica.HoldUnreachable: "it cannot be listed, so it may have branches in doubt",
}

// retiring describes the URLs that have left the file, and are still swept.
func (n *node) retiring() (all []nodeinfo.Retiring) {
	if n.replica == nil {
		return nil
	}
	for _, e := range n.replica.Endpoints() {
		if r := n.endpoints[e.ID]; e.Phase == replica.Retiring {
			all = append(all, nodeinfo.Retiring{Resource: r.name, Removed: e.Shown, Why: holds[e.Hold], Error: errorText(r.last.listErr)})
		}
	}
	return all
}

// reportRetiring logs each URL that has left the file and is still swept: at once if its
// resource has been removed, and again for as long as it stays.
func (n *node) reportRetiring(r *resource) {
	removed := slices.Contains(n.resources, r)
	if r.phase != replica.Retiring || (!removed && time.Since(r.phaseAt) < holdReportAfter) {
		return
	}
	endpoints := n.replica.Endpoints()
	i := slices.IndexFunc(endpoints, func(e replica.Endpoint) bool { return e.ID == r.id })
	if i < 0 || !r.reports.allow(holds[endpoints[i].Hold]) {
		return
	}
	message := "a resource's earlier URL is still swept"
	if removed {
		message = "a resource has been removed, and takes no new transactions, but is still swept"
	}
	n.log.Warn(message, "resource", r.name, "because", holds[endpoints[i].Hold])
}
