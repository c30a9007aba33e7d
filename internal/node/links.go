package node

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/replica"
	"github.com/paxoscommit/paxoscommit/internal/transport"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A link is a connection to a peer, an application, or a tool that only asks.
type link struct {
	conn      *transport.Conn[wire.Message]
	party     replica.Party
	store     wire.StoreID // a peer's; zero for the others
	unflushed bool
}

func (l *link) isPeer() bool { return l.store != 0 }

// peerLinks holds a peer's live connections, the newest last. Each side dials
// the other, and either connection serves both ways.
type peerLinks []*link

func (n *node) accept(ctx context.Context, raw net.Conn) {
	l := new(link)
	conn, err := transport.Cluster.Accept(ctx, raw, n.cfg.Keys, func(role transport.Role, m wire.Message) (wire.Message, error) {
		hello, ok := m.(wire.Hello)
		switch {
		case !ok:
			return nil, errors.New("expected a hello")
		case role == transport.RoleNode:
			return n.welcome(), n.identify(l, hello.Node)
		case n.members.Load() == nil:
			return nil, errors.New("the cluster has not formed yet: every node must be running once")
		}
		l.party.Initiator = hello.Initiator
		return n.welcome(), nil
	})
	if errors.Is(err, transport.ErrCredential) && n.notices.due("credential") {
		n.log.Warn("refused a connection with the wrong credential", "from", raw.RemoteAddr().String())
	}
	if err == nil {
		l.conn = conn
		n.use(ctx, l)
	}
}

func (n *node) welcome() wire.Welcome {
	w := wire.Welcome{Node: n.identity, WallMs: time.Now().UnixMilli(), Resources: n.resourceNames()}
	if m := n.members.Load(); m != nil {
		w.Membership = *m
	}
	return w
}

func (n *node) identify(l *link, peer wire.Node) error {
	a, ok := n.peerNamed(peer.Name)
	if !ok || a == n.self || peer.Store == 0 {
		return fmt.Errorf("%q is not a peer of %s", peer.Name, n.cfg.Name)
	}
	l.party.Node, l.store = a, peer.Store
	return nil
}

func (n *node) dial(ctx context.Context, a ballot.Acceptor) {
	peer := n.cfg.Peers[a]
	conn, answer, err := transport.Cluster.Dial(ctx, peer.Address, n.cfg.Keys.As(transport.RoleNode), wire.Hello{Node: n.identity})
	if err == nil {
		l := &link{conn: conn}
		welcome, _ := answer.(wire.Welcome)
		if err = n.identify(l, welcome.Node); err == nil {
			n.use(ctx, l)
			return
		}
		conn.Close()
	}
	// Nodes that start together should not complain about each other.
	if ctx.Err() == nil && time.Since(n.started) > time.Second && n.notices.due("dial "+peer.Name) {
		n.log.Warn("cannot reach a peer", "peer", peer.Name, "error", err)
	}
}

// use feeds a link's messages to the loop for as long as the link lasts.
func (n *node) use(ctx context.Context, l *link) {
	n.post(ctx, event{run: func() { n.linkUp(l) }})
	err := l.conn.Pump(ctx, func(batch []wire.Message) { n.post(ctx, event{link: l, messages: slices.Clone(batch)}) })
	n.log.Debug("a connection closed", "from", l.conn.RemoteAddr().String(), "error", err)
	n.post(ctx, event{run: func() { n.linkDown(l) }})
}

func (n *node) linkUp(l *link) {
	if l.isPeer() {
		n.peers[l.party.Node] = append(n.peers[l.party.Node], l)
		n.countLinks()
		l.conn.Send(n.formation.state)
	} else if id := l.party.Initiator; id != 0 {
		n.apps[id] = l
		n.replica.Connected(id)
	}
}

func (n *node) linkDown(l *link) {
	if l.isPeer() {
		n.peers[l.party.Node] = slices.DeleteFunc(n.peers[l.party.Node], func(m *link) bool { return m == l })
		n.countLinks()
	} else if id := l.party.Initiator; n.apps[id] == l {
		delete(n.apps, id)
		n.replica.Disconnected(id)
	}
}

// counts reports whether the replica may hear a link. A peer must have the store
// that the membership names: any other has lost its promises.
func (n *node) counts(l *link) bool {
	if !l.isPeer() {
		return l.party.Initiator != 0
	}
	m := n.members.Load()
	return m != nil && m.Nodes[l.party.Node].Store == l.store
}

func (n *node) linkTo(p replica.Party) *link {
	if !p.IsNode() {
		return n.apps[p.Initiator]
	}
	for _, l := range slices.Backward(n.peers[p.Node]) {
		if n.counts(l) {
			return l
		}
	}
	return nil
}

func (n *node) countLinks() {
	linked := ballot.Set(0).With(n.self)
	for a := range ballot.Acceptor(len(n.cfg.Peers)) {
		if n.linkTo(replica.Party{Node: a}) != nil {
			linked = linked.With(a)
		}
	}
	n.linked.Store(uint32(linked))
}
