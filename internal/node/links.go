package node

import (
	"context"
	"errors"
	"net"
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/base/transport"
	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A link is a connection to a peer, an application, or a tool that only asks.
type link struct {
	conn      *transport.Conn[wire.Message]
	role      transport.Role
	party     replica.Party // zero for a tool
	unflushed bool

	// What a peer has said of itself.
	peer      wire.Node
	cluster   wire.Tag
	resources []wire.Resource
}

func (l *link) isPeer() bool { return l.party.Store != 0 }

// route is the key of a party's links. The replica cannot tell whether an initiator
// that it has not heard from is a gateway.
func route(p replica.Party) replica.Party {
	p.Gateway = false
	return p
}

func (n *node) accept(ctx context.Context, raw net.Conn) {
	l := new(link)
	conn, err := transport.Cluster.Accept(ctx, raw, n.cfg.Keys, func(role transport.Role, m wire.Message) (wire.Message, error) {
		hello, ok := m.(wire.Hello)
		switch l.role = role; {
		case !ok:
			return nil, errors.New("expected a hello")
		case role == transport.RoleNode && hello.Node.Store != 0:
			return n.welcome(), n.identify(l, hello.Node)
		case n.view.Load().members.Epoch == 0:
			return nil, errors.New("the cluster has not formed yet: every node must be running once")
		case hello.Initiator != 0:
			l.party = replica.Party{Initiator: hello.Initiator, Gateway: role == transport.RoleNode}
		}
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

func (n *node) identify(l *link, peer wire.Node) error {
	if peer.Store == 0 || peer.Store == n.identity.Store {
		return errors.New("it is this node, or has a copy of its store")
	}
	l.party.Store, l.peer = peer.Store, peer
	return nil
}

func (n *node) dial(ctx context.Context, peer Peer) {
	conn, answer, err := transport.Cluster.Dial(ctx, peer.Address, n.cfg.Keys.As(transport.RoleNode), wire.Hello{Node: n.identity})
	if err == nil {
		l := &link{conn: conn, role: transport.RoleNode}
		welcome, _ := answer.(wire.Welcome)
		if err = n.identify(l, welcome.Node); err == nil {
			n.use(ctx, l)
			return
		}
		conn.Close()
	}
	// Nodes that start together should not complain about each other.
	if ctx.Err() == nil && time.Since(n.started) > time.Second && n.view.Load().expects(peer.Name) && n.notices.due("dial "+peer.Name) {
		n.log.Warn("cannot reach a peer", "peer", peer.Name, "error", err)
	}
}

// use feeds a link's messages to the loop for as long as the link lasts.
func (n *node) use(ctx context.Context, l *link) {
	n.post(event{link: l, run: func() { n.linkUp(l) }})
	err := l.conn.Pump(ctx, func(batch []wire.Message) {
		n.post(event{link: l, messages: slices.Clone(batch), arrived: n.traces.Now()})
	})
	n.log.Debug("a connection closed", "from", l.conn.RemoteAddr().String(), "error", err)
	n.post(event{link: l, run: func() { n.linkDown(l) }})
}

func (n *node) linkUp(l *link) {
	if n.links[l] = struct{}{}; l.party == (replica.Party{}) {
		return
	}
	// Each peer dials the other, and either connection serves both ways.
	key, v := route(l.party), n.view.Load()
	n.routes[key] = append(n.routes[key], l)
	if v.members.Epoch != 0 {
		l.conn.Send(v.members)
	} else if n.formation != nil {
		l.conn.Send(wire.Founding{Founders: n.state.Founders})
	}
	l.conn.Send(wire.Resources{Resources: v.resources})
	if !l.isPeer() {
		n.replica.Connected(l.party.Initiator)
	} else if n.countLinks(); n.replica != nil {
		n.replica.Met()
	}
}

func (n *node) linkDown(l *link) {
	delete(n.links, l)
	key := route(l.party)
	if n.routes[key] = slices.DeleteFunc(n.routes[key], func(m *link) bool { return m == l }); len(n.routes[key]) > 0 {
		return
	}
	if delete(n.routes, key); l.isPeer() {
		n.countLinks()
	} else if l.party.Initiator != 0 {
		n.replica.Disconnected(l.party.Initiator)
	}
}

// linkTo returns a party's newest link, if it has any.
func (n *node) linkTo(p replica.Party) *link {
	if links := n.routes[route(p)]; len(links) > 0 {
		return links[len(links)-1]
	}
	return nil
}

func (n *node) countLinks() {
	var linked ballot.Set
	for a, m := range n.state.Members.Nodes {
		if m.Store == n.identity.Store || n.linkTo(replica.Party{Store: m.Store}) != nil {
			linked = linked.With(ballot.Acceptor(a))
		}
	}
	n.linked.Store(uint32(linked))
}

// alive returns the members that both gossip and a connection show to be running.
func (n *node) alive() (set ballot.Set) {
	for a, m := range n.state.Members.Nodes {
		if m.Store == n.identity.Store || n.gossip != nil && n.gossip.Alive(m.Name) {
			set = set.With(ballot.Acceptor(a))
		}
	}
	return set & ballot.Set(n.linked.Load())
}
