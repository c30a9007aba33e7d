package agent

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/transport"
	"github.com/paxoscommit/paxoscommit/internal/core/session"
	"github.com/paxoscommit/paxoscommit/wire"
)

type conn = *transport.Conn[wire.Message]

// A dialer keeps a connection to one address.
type dialer struct {
	address    string
	configured bool // otherwise it lasts while a member has the address
	stop       context.CancelFunc
	trouble    error // why it is not connected
}

// A node is one store, however many addresses lead to it.
type node struct {
	name   string
	conns  []conn
	stores map[string]wire.StoreID // of its resources
	roles  map[string]string       // that it finishes their branches as
}

func (a *Agent) dial(address string, configured bool) {
	if slices.ContainsFunc(a.dialers, func(d *dialer) bool { return d.address == address }) {
		return
	}
	ctx, stop := context.WithCancel(a.life)
	d := &dialer{address: address, configured: configured, stop: stop}
	a.dialers = append(a.dialers, d)
	a.tasks.Go(func() { transport.Redial(ctx, func() { a.connect(ctx, d) }) })
}

// follow dials the members that have joined since the configuration was written.
func (a *Agent) follow(members wire.Membership) {
	if members.Epoch <= a.dialed || a.session != nil && members.Cluster != a.session.Members().Cluster {
		return
	}
	a.dialed = members.Epoch
	a.dialers = slices.DeleteFunc(a.dialers, func(d *dialer) bool {
		gone := !d.configured && !slices.ContainsFunc(members.Nodes, func(n wire.Node) bool { return n.Address == d.address })
		if gone {
			d.stop()
		}
		return gone
	})
	for _, n := range members.Nodes {
		if n.Address != "" {
			a.dial(n.Address, false)
		}
	}
}

// connect dials, and uses the connection while it lasts.
func (a *Agent) connect(ctx context.Context, d *dialer) {
	c, answer, err := transport.Cluster.Dial(ctx, d.address, a.identity, wire.Hello{Initiator: a.incarnation})
	welcome, _ := answer.(wire.Welcome)
	err = a.connected(d, c, welcome, err)
	if err != nil {
		if c != nil {
			c.Close()
		}
		return
	}
	store := welcome.Node.Store
	err = c.Pump(ctx, func(batch []wire.Message) { a.receive(store, batch) })
	a.disconnected(d, c, store, err)
}

// connected takes the result of a dial, and returns why the connection cannot be used, or nil.
func (a *Agent) connected(d *dialer, c conn, welcome wire.Welcome, err error) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if err == nil {
		err = a.admit(a.now(), c, welcome)
	}
	d.trouble = err
	a.announce()
	a.flush()
	return err
}

// receive gives the session a node's messages. The acceptors' answers to a vote arrive
// here, and once they decide the transaction, flush wakes the caller of Commit.
func (a *Agent) receive(store wire.StoreID, batch []wire.Message) {
	a.mu.Lock()
	defer a.mu.Unlock()
	now := a.now()
	for _, m := range batch {
		switch m := m.(type) {
		case wire.Resources:
			a.noteResources(a.nodes[store], m.Resources)
		case wire.Membership:
			a.follow(m)
		}
		a.session.Step(now, store, m)
	}
	a.announce()
	a.flush()
}

// disconnected forgets a connection that has closed, and the node too if it was the last.
func (a *Agent) disconnected(d *dialer, c conn, store wire.StoreID, err error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	d.trouble = err
	n := a.nodes[store]
	n.conns = slices.DeleteFunc(n.conns, func(other conn) bool { return other == c })
	if len(n.conns) == 0 {
		delete(a.nodes, store)
		a.session.Disconnected(a.now(), store)
	}
	a.flush()
}

// admit takes a connection to a serving member. Any other node can still tell
// where the members are.
func (a *Agent) admit(now time.Duration, c conn, w wire.Welcome) error {
	if a.session == nil && w.Serving {
		a.session, a.dialed = session.New(w.Membership, a.incarnation), 0
		a.session.NeverHandsOver = Halting.Load()
	}
	if a.follow(w.Membership); a.session != nil {
		if own := a.session.Members().Cluster; w.Membership.Cluster != own {
			return fmt.Errorf("it belongs to cluster %v, and this client began with cluster %v", w.Membership.Cluster, own)
		}
		a.session.Follow(now, w.Membership)
	}
	if _, member := w.Membership.Acceptor(w.Node.Store); !member {
		return errors.New("it is not a member of the cluster")
	} else if !w.Serving {
		return errors.New("it has not heard from a majority since it started")
	}
	n := a.nodes[w.Node.Store]
	if n == nil {
		n = &node{name: w.Node.Name}
		a.nodes[w.Node.Store] = n
		a.session.Connected(now, w.Node.Store, w.WallMs)
	}
	n.conns = append(n.conns, c)
	a.noteResources(n, w.Resources)
	return nil
}
