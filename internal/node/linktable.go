package node

import (
	"slices"

	"github.com/paxoscommit/paxoscommit/internal/base/audit"
	"github.com/paxoscommit/paxoscommit/internal/base/transport"
	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A link is a connection to a peer, to an application, or to an operator's tool.
type link struct {
	conn      *transport.Conn[wire.Message]
	who       transport.Principal
	revoked   bool          // its credential has been withdrawn, and it is closing
	reason    audit.Request // what a tool has said of itself, and of its next request
	party     replica.Party // zero for a tool, whose messages never reach the replica's Step
	unflushed bool          // it is in linkTable.unflushed

	// What a peer has said of itself.
	peer      wire.Node
	cluster   wire.Tag
	resources []wire.Resource
}

func (l *link) isPeer() bool { return l.party.Store != 0 }
func (l *link) isTool() bool { return l.party == replica.Party{} }

func (l *link) from() string { return l.conn.RemoteAddr().String() }

// request describes the other end, for the audit trail.
func (l *link) request() audit.Request {
	return audit.Request{Who: l.who.String(), From: l.from(), User: l.reason.User, Reason: l.reason.Reason}
}

// send sends a message at once, less what the other end may not see.
func (l *link) send(m wire.Message) { l.conn.Send(confine(l.who.App, m)) }

// A linkTable holds the open links, and routes messages to parties. A party may have several
// links: two peers dial each other, and an application may reconnect before its old
// connection is found to be dead. The newest is used. The table belongs to the loop.
type linkTable struct {
	all       map[*link]struct{}
	routes    map[replica.Party][]*link // by routeKey; the newest link is last
	unflushed []*link                   // those with messages queued since the last flush
}

func newLinkTable() linkTable {
	return linkTable{all: make(map[*link]struct{}), routes: make(map[replica.Party][]*link)}
}

// routeKey leaves out whether the party is a gateway, because the replica cannot know that
// of an initiator that it has not heard from.
func routeKey(p replica.Party) replica.Party {
	p.Gateway = false
	return p
}

func (t *linkTable) add(l *link) {
	t.all[l] = struct{}{}
	if !l.isTool() {
		key := routeKey(l.party)
		t.routes[key] = append(t.routes[key], l)
	}
}

// remove reports whether the link's party is left with no link.
func (t *linkTable) remove(l *link) (wasLast bool) {
	delete(t.all, l)
	key := routeKey(l.party)
	rest := slices.DeleteFunc(t.routes[key], func(other *link) bool { return other == l })
	if len(rest) > 0 {
		t.routes[key] = rest
		return false
	}
	delete(t.routes, key)
	return true
}

// to returns a party's newest link, or nil.
func (t *linkTable) to(p replica.Party) *link {
	if links := t.routes[routeKey(p)]; len(links) > 0 {
		return links[len(links)-1]
	}
	return nil
}

// queue holds a message for a party until flush. It drops the message if the party has no
// link, which is safe because the protocol tolerates loss.
func (t *linkTable) queue(p replica.Party, m wire.Message) {
	l := t.to(p)
	if l == nil {
		return
	}
	l.conn.Queue(m)
	if !l.unflushed {
		l.unflushed = true
		t.unflushed = append(t.unflushed, l)
	}
}

// flush wakes the writer of each link that has messages queued.
func (t *linkTable) flush() {
	for _, l := range t.unflushed {
		l.unflushed = false
		l.conn.Flush()
	}
	t.unflushed = t.unflushed[:0]
}

// broadcast sends a message at once on every link, those of tools included.
func (t *linkTable) broadcast(m wire.Message) {
	for l := range t.all {
		l.send(m)
	}
}
