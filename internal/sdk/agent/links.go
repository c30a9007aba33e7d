package agent

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/audit"
	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/base/transport"
	"github.com/paxoscommit/paxoscommit/internal/core/locks"
	"github.com/paxoscommit/paxoscommit/internal/core/session"
	"github.com/paxoscommit/paxoscommit/internal/sdk/locknote"
	"github.com/paxoscommit/paxoscommit/wire"
)

type conn = *transport.Conn[wire.Message]

// errConnecting is a dialer's error until its first attempt has ended.
var errConnecting = errors.New("no answer yet")

// A dialer keeps a connection to one address.
type dialer struct {
	address    string
	configured bool // otherwise it lasts while a member has the address
	stop       context.CancelFunc
	lastErr    error // why it is not connected
}

// A node is a connected member. It is known by its store's id, so it is one node however
// many addresses lead to it.
type node struct {
	name      string
	conns     []conn                  // never empty; messages go over the first
	databases map[string]wire.StoreID // for each of its resources, the database identity
	roles     map[string]string       // for each of its resources, the role that it finishes branches as
}

// dial starts a dialer for the address, unless there is one. The caller holds a.mu.
func (a *Agent) dial(address string, configured bool) {
	if slices.ContainsFunc(a.dialers, func(d *dialer) bool { return d.address == address }) {
		return
	}
	ctx, stop := context.WithCancel(a.life)
	d := &dialer{address: address, configured: configured, stop: stop, lastErr: errConnecting}
	a.dialers = append(a.dialers, d)
	a.tasks.Go(func() { transport.Redial(ctx, func() { a.connect(ctx, d) }) })
}

// follow dials the members that have joined since the configuration was written, and stops
// dialling those that have left. The caller holds a.mu.
func (a *Agent) follow(members wire.Membership) {
	otherCluster := a.session != nil && members.Cluster != a.session.Members().Cluster
	if members.Epoch <= a.dialed || otherCluster {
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
	d.lastErr = err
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
			a.announce()
		case wire.Membership:
			a.follow(m)
			a.announce()
		case wire.Aside:
			a.onNote(m)
		}
		a.session.Step(now, store, m)
	}
	a.announceChange()
	a.flush()
}

// onNote takes an out-of-band message. The caller holds a.mu.
func (a *Agent) onNote(m wire.Aside) {
	switch m.Topic {
	case locknote.TopicDeadlock:
		if d, ok := locknote.Decode[locks.Deadlock](m); ok {
			a.tasks.Go(func() { a.onDeadlock(d) })
		}
	case credential.TopicResources:
		a.allowed = strings.Split(string(m.Body), ",")
		a.announce()
	case audit.TopicCause:
		if note, ok := audit.Read(m); ok && (!note.Handover || note.Tx.Initiator != a.incarnation) {
			a.causes.Add(note.Tx, note.Request)
		}
	}
}

// disconnected forgets a connection that has closed, and the node too if it was the last.
func (a *Agent) disconnected(d *dialer, c conn, store wire.StoreID, err error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	d.lastErr = err
	n := a.nodes[store]
	n.conns = slices.DeleteFunc(n.conns, func(other conn) bool { return other == c })
	if len(n.conns) == 0 {
		delete(a.nodes, store)
		a.session.Disconnected(a.now(), store)
	}
	a.flush()
}

// admit takes a connection to a serving member, and refuses any other. Even a refused node's
// welcome is used to learn the members' addresses. The caller holds a.mu.
func (a *Agent) admit(now time.Duration, c conn, w wire.Welcome) error {
	if a.session == nil && w.Serving {
		a.session = session.New(w.Membership, a.incarnation)
		a.session.NeverHandsOver = Halting.Load()
		// What was followed before came from nodes that were not serving, so this
		// membership replaces it whatever its epoch.
		a.dialed = 0
	}
	a.follow(w.Membership)
	if a.session != nil {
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
	a.older[w.Node.Store] = c.PeerIsOlder()
	a.noteResources(n, w.Resources)
	return nil
}
