package node

import (
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"

	"github.com/paxoscommit/paxoscommit/internal/base/audit"
	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/base/textutil"
	"github.com/paxoscommit/paxoscommit/internal/base/transport"
	"github.com/paxoscommit/paxoscommit/internal/core/locks"
	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/internal/ops/nodeinfo"
	"github.com/paxoscommit/paxoscommit/wire"
)

// Each node stores the list of the applications that have tokens of their own. An operator's change
// is synced on a majority before it counts as made. Nodes send each other the whole list first
// thing on every connection, and again when it changes. So a node that was down has the change
// before it passes the stale-store check, and a new member before its state transfer.

// onApps merges a peer's list or an operator's change, and answers the operator with the result.
func (n *node) onApps(l *link, m wire.Aside) {
	update, ok := nodeinfo.ReadApps(m)
	switch {
	case !ok:
	case l.isPeer():
		if update.Cluster == n.store.state.Members.Cluster {
			n.mergeApps(update.Apps, audit.Request{Who: "node " + l.peer.Name, From: l.from(), Reason: "it had the change first"})
		}
	default:
		err := n.checkAppChange(l, update)
		if err != nil {
			n.auditor.refused(l.request(), "a change or a listing of the applications", err)
			l.conn.Send(nodeinfo.Apps{Refusal: err.Error()}.Message())
			return
		}
		if n.mergeApps(update.Apps, l.request()); n.failure == nil {
			l.conn.Send(n.appsMessage())
		}
	}
}

func (n *node) checkAppChange(l *link, update nodeinfo.Apps) error {
	switch {
	case l.who.Role != transport.RoleAdmin:
		return errors.New("that needs the admin key")
	case len(update.Apps) == 0:
		return nil
	case len(update.Apps) > 1 || update.Cluster != n.store.state.Members.Cluster:
		return errors.New("a change is of one application, in this node's cluster")
	default:
		return n.store.state.Apps.CheckRoom(update.Apps[0])
	}
}

func (n *node) appsMessage() wire.Aside {
	return nodeinfo.Apps{Cluster: n.store.state.Members.Cluster, Apps: n.store.state.Apps}.Message()
}

// mergeApps stores what is news, puts it in force, and passes it on.
func (n *node) mergeApps(entries []credential.App, by audit.Request) {
	merged, news := n.store.state.Apps.Merge(entries)
	if len(news) == 0 {
		return
	}
	n.store.state.Apps = merged
	if n.failure = n.store.writeState(); n.failure != nil {
		return
	}
	n.cfg.Keys.SetApps(merged)
	for _, app := range news {
		by.Log(n.log, slog.LevelInfo, audit.Apps, describeAppChange(app), "app", app.Name, "resources", app.Resources)
	}
	list := n.appsMessage()
	for l := range n.links.all {
		if l.isPeer() {
			l.conn.Send(list)
			continue
		}
		n.reviewRights(l)
		if l.who.App != nil {
			l.send(wire.Resources{Resources: n.view.Load().resources})
		}
	}
}

func describeAppChange(app credential.App) string {
	switch shared := app.Name == credential.SharedToken; {
	case shared && app.Revoked:
		return "the shared token is turned off"
	case shared:
		return "the shared token is turned on"
	case app.Revoked:
		return "an application's token is revoked"
	default:
		return "an application's token is in force"
	}
}

// reviewRights brings a link's rights up to date, and tells an application its own. The connection
// of a revoked token takes a few seconds to close by itself, so the node stops listening to it here.
func (n *node) reviewRights(l *link) {
	apps := n.store.state.Apps
	switch {
	case l.party.Gateway:
		// A node of an earlier release takes the shared token from its HTTP callers whatever the list says.
		l.revoked = l.revoked || (l.conn.PeerIsOlder() && apps.SharedOff())
		if l.revoked && n.throttle.allow("older gateway") {
			n.log.Error("a node of an earlier release still accepts the shared token, so its HTTP callers are refused; upgrade it", "from", l.from())
		}
	case l.who.App == nil:
		l.revoked = l.revoked || (l.who.Role == transport.RoleApplication && apps.SharedOff())
	default:
		app := apps.Find(l.who.App.Name)
		l.revoked = l.revoked || app.Revoked || !slices.Equal(app.Key, l.who.App.Key)
		l.who.App = app
		if !l.revoked && !l.isTool() {
			l.conn.Send(wire.Aside{Topic: credential.TopicResources, Body: []byte(strings.Join(app.Resources, ","))})
		}
	}
	if l.revoked {
		n.sched.spawn(l.conn.Close)
	}
}

// checkIncarnation keeps an application from passing for another's process, whose transactions it
// could then vote in.
func checkIncarnation(who credential.Principal, id wire.Incarnation) error {
	if who.App == nil || id == 0 || who.App.Owns(id) {
		return nil
	}
	return fmt.Errorf("this process did not start with the token of %v: restart it", who)
}

// permits reports whether a message from an application with its own token may reach the replica.
func (n *node) permits(l *link, m wire.Message) bool {
	if l.who.App == nil || n.replica.Permits(l.who.App, l.party, m) {
		return true
	}
	switch m := m.(type) {
	case wire.Recover:
		n.auditor.refused(l.request(), "a recovery of "+m.Tx.String(), errOutside)
	case wire.Phase2a:
		n.auditor.refused(l.request(), "a vote in "+m.Tx.String(), errOutside)
	case wire.Swept:
		n.auditor.refused(l.request(), "keeping resource "+textutil.Printable(m.Resource), errOutside)
	}
	return false
}

var errOutside = errors.New("it is outside the application's resources")

// doubtsOf returns what is in doubt, as far as an application may see. A nil app sees all.
func doubtsOf(r *replica.Replica, app *credential.App) []replica.Doubt {
	if app == nil {
		return r.Doubts()
	}
	return r.DoubtsIn(app)
}

// hideOutsiders takes the ids of the transactions that an application may not see out of lock waits.
func hideOutsiders(r *replica.Replica, app *credential.App, links []locks.Link) {
	shown := make(map[wire.TxID]bool)
	for i := range links {
		for _, p := range []*locks.Party{&links[i].Waiter, &links[i].Holder} {
			if app == nil || !p.IsTx() {
				continue
			}
			if _, known := shown[p.Tx]; !known {
				shown[p.Tx] = r.Shows(app, p.Tx)
			}
			if !shown[p.Tx] {
				*p = locks.Party{Resource: links[i].Resource, Session: "another application's transaction"}
			}
		}
	}
}

// confine returns a message without the resources that an application may not use.
func confine(app *credential.App, m wire.Message) wire.Message {
	if app == nil {
		return m
	}
	named := func(r wire.Resource) string { return r.Name }
	switch m := m.(type) {
	case wire.Welcome:
		m.Resources = usable(app, m.Resources, named)
		return m
	case wire.Resources:
		m.Resources = usable(app, m.Resources, named)
		return m
	case wire.Status:
		m.Resources = usable(app, m.Resources, func(r wire.ResourceStatus) string { return r.Name })
		return m
	default:
		return m
	}
}

// usable returns a copy of items, with only those whose resource the application may use.
func usable[T any](app *credential.App, items []T, resource func(T) string) []T {
	return slices.DeleteFunc(slices.Clone(items), func(item T) bool { return !app.May(resource(item)) })
}
