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
	"github.com/paxoscommit/paxoscommit/internal/node/gossip"
	"github.com/paxoscommit/paxoscommit/wire"
)

// accept serves an incoming connection. The caller's credential and its Hello say whether it
// is a peer, an initiator or a tool. Only peers are admitted before the cluster has formed.
func (n *node) accept(ctx context.Context, raw net.Conn) {
	l := new(link)
	conn, err := transport.Cluster.Accept(ctx, raw, n.cfg.Keys, func(who transport.Principal, m wire.Message) (wire.Message, error) {
		l.who = who
		hello, ok := m.(wire.Hello)
		switch {
		case !ok:
			return nil, errors.New("expected a hello")
		case who.Role == transport.RoleNode && hello.Node.Store != 0:
			return n.welcome(), n.identify(l, hello.Node)
		case n.view.Load().members.Epoch == 0:
			return nil, n.unformed()
		case hello.Initiator != 0:
			l.party = replica.Party{Initiator: hello.Initiator, Gateway: who.Role == transport.RoleNode}
		}
		return confine(who.App, n.welcome()), checkIncarnation(who, hello.Initiator)
	})
	if errors.Is(err, transport.ErrCredential) && n.throttle.allow("credential") {
		n.log.Warn("refused a connection with the wrong credential", "from", raw.RemoteAddr().String())
	}
	if err == nil {
		l.conn = conn
		n.serveLink(ctx, l)
	}
}

// identify marks l as a link to the peer. A peer is known by its store's id, whatever its name
// or address.
func (n *node) identify(l *link, peer wire.Node) error {
	if peer.Store == 0 || peer.Store == n.identity.Store {
		return errors.New("it is this node, or has a copy of its store")
	}
	l.party.Store, l.peer = peer.Store, peer
	return nil
}

// updatePeers sets whom the node dials and gossips with. It dials every address in its
// configuration, and every address that a member of this epoch or the previous one joined
// with. The previous members are needed for the state transfer. An address is only a way to
// find a node: the store's id in its Welcome says who has answered.
func (n *node) updatePeers(ctx context.Context) {
	members := n.store.state.Members
	var wanted []Peer
	for _, m := range slices.Concat(members.Nodes, members.Previous) {
		if m.Address != "" && m.Store != n.identity.Store {
			wanted = append(wanted, Peer{m.Name, m.Address, m.Gossip})
		}
	}
	self := n.cfg.self()
	wanted = append(wanted, n.cfg.Peers...)
	wanted = slices.DeleteFunc(wanted, func(p Peer) bool { return p.Address == self.Address })

	for address, stop := range n.dialers {
		if !slices.ContainsFunc(wanted, func(p Peer) bool { return p.Address == address }) {
			stop()
			delete(n.dialers, address)
		}
	}
	gossipers := []gossip.Peer{{Name: self.Name, Address: self.Gossip}}
	for _, p := range wanted {
		if n.dialers[p.Address] == nil {
			ctx, stop := context.WithCancel(ctx)
			n.dialers[p.Address] = stop
			n.sched.spawn(func() {
				transport.Redial(ctx, func() { n.dial(ctx, p) })
				n.dials.forget(p)
			})
		}
		// Gossip takes one address for each name, so the membership's wins over the configuration's.
		listed := slices.ContainsFunc(gossipers, func(g gossip.Peer) bool { return g.Name == p.Name })
		if n.view.Load().expects(p.Name) && !listed {
			gossipers = append(gossipers, gossip.Peer{Name: p.Name, Address: p.Gossip})
		}
	}
	n.gossip.SetPeers(gossipers)
}

// dial connects to a peer once, and serves the connection for as long as it lasts.
func (n *node) dial(ctx context.Context, peer Peer) {
	conn, answer, err := transport.Cluster.Dial(ctx, peer.Address, n.cfg.Keys.As(transport.RoleNode), wire.Hello{Node: n.identity})
	if err == nil {
		l := &link{conn: conn, who: transport.Principal{Role: transport.RoleNode}}
		welcome, _ := answer.(wire.Welcome)
		err = n.identify(l, welcome.Node)
		if err == nil {
			n.noteAnswer(peer, welcome.Node.Name)
			n.serveLink(ctx, l)
			return
		}
		conn.Close()
	}
	n.dials.record(peer, err)
	// Nodes that start together should not complain about each other.
	justStarted := time.Since(n.started) <= time.Second
	if ctx.Err() == nil && !justStarted && n.view.Load().expects(peer.Name) && n.throttle.allow("dial "+peer.Name) {
		n.log.Warn("cannot reach a peer", "peer", peer.Name, "error", err)
	}
}

// noteAnswer records who has answered at a peer's address. The link serves whoever it is, but a
// cluster forms only once the names agree.
func (n *node) noteAnswer(peer Peer, name string) {
	if name == peer.Name {
		n.dials.record(peer, nil)
		return
	}
	n.dials.record(peer, misnamedError{name})
	if n.view.Load().expects(peer.Name) && n.throttle.allow("misnamed "+peer.Name) {
		n.log.Warn("a peer's address leads to a node of another name: make [[nodes]] the same in every file",
			"peer", peer.Name, "address", peer.Address, "found", name)
	}
}

// serveLink feeds a link's messages to the loop for as long as the link lasts. The loop sees
// linkUp first, then the messages in order, and linkDown last.
func (n *node) serveLink(ctx context.Context, l *link) {
	n.sched.post(event{link: l, run: func() { n.linkUp(l) }})
	err := l.conn.Pump(ctx, func(batch []wire.Message) {
		n.sched.post(event{link: l, messages: slices.Clone(batch), arrived: n.traces.Now()})
	})
	n.log.Debug("a connection closed", "from", l.conn.RemoteAddr().String(), "error", err)
	n.sched.post(event{link: l, run: func() { n.linkDown(l) }})
}

// linkUp adds a link, and tells a peer or an initiator what the node has announced so far.
// Later changes reach it by broadcast.
func (n *node) linkUp(l *link) {
	n.links.add(l)
	n.reviewRights(l) // they may have changed since its handshake
	if l.isTool() {
		return
	}
	v := n.view.Load()
	if v.members.Epoch != 0 {
		l.conn.Send(v.members)
	} else if n.formation != nil {
		l.conn.Send(wire.Founding{Founders: n.store.state.Founders})
	}
	l.send(wire.Resources{Resources: v.resources})
	if !l.isPeer() {
		// The replica exists, because accept admits no initiator before the cluster has formed.
		n.replica.Connected(l.party.Initiator)
		return
	}
	if len(n.store.state.Apps) > 0 {
		l.conn.Send(n.appsMessage())
	}
	n.updateLinked()
	if n.replica != nil {
		n.replica.Met()
	}
}

// linkDown removes a link. Its party counts as disconnected only if it has no other.
func (n *node) linkDown(l *link) {
	wasLast := n.links.remove(l)
	if !wasLast {
		return
	}
	if l.isPeer() {
		n.updateLinked()
	} else if l.party.Initiator != 0 {
		n.replica.Disconnected(l.party.Initiator)
	}
}

// updateLinked publishes which members the node has a link to, counting itself.
func (n *node) updateLinked() {
	var linked ballot.Set
	for a, m := range n.store.state.Members.Nodes {
		if m.Store == n.identity.Store || n.links.to(replica.Party{Store: m.Store}) != nil {
			linked = linked.With(ballot.Acceptor(a))
		}
	}
	n.linked.Store(uint32(linked))
}

// alive returns the members that both gossip and a connection show to be running.
func (n *node) alive() (set ballot.Set) {
	for a, m := range n.store.state.Members.Nodes {
		// Gossip has not started yet when open starts the replica.
		if m.Store == n.identity.Store || (n.gossip != nil && n.gossip.Alive(m.Name)) {
			set = set.With(ballot.Acceptor(a))
		}
	}
	return set & ballot.Set(n.linked.Load())
}
