package clienttest

import (
	"context"
	"net"
	"sync"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/base/transport"
	"github.com/paxoscommit/paxoscommit/internal/lab/ports"
	"github.com/paxoscommit/paxoscommit/internal/sdk/agent"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A network carries the messages between the clients and the nodes. It makes none up and changes
// none, and loses those that a fault names.
type network struct {
	t        testing.TB
	operator *agent.Agent
	keys     *credential.Keyring
	life     context.Context
	tasks    sync.WaitGroup

	mu     sync.Mutex
	next   *injection // waits for a transaction; nil if there is none
	active map[wire.TxID]*injection
	voted  recentIDs
}

// A link is one client's connection to one node.
type link struct {
	client wire.Incarnation
	node   string // its address
}

// newNetwork returns a network that works until the test ends.
func newNetwork(t testing.TB, operator *agent.Agent, keys *credential.Keyring) *network {
	life, stop := context.WithCancel(context.Background())
	n := &network{t: t, operator: operator, keys: keys, life: life, active: make(map[wire.TxID]*injection)}
	t.Cleanup(func() {
		stop()
		n.tasks.Wait()
		if n.next != nil {
			t.Error("clienttest: a fault was injected, but no transaction voted after that")
		}
	})
	return n
}

// relay returns a new address that leads to a node.
func (n *network) relay(node string) (string, error) {
	l, err := net.Listen("tcp", net.JoinHostPort(ports.Host, "0"))
	if err != nil {
		return "", err
	}
	n.tasks.Go(func() { transport.Serve(n.life, l, func(raw net.Conn) { n.carry(raw, node) }) })
	return l.Addr().String(), nil
}

// carry passes a client's hello on to a node, and then their messages, until either side closes.
func (n *network) carry(raw net.Conn, node string) {
	l := link{node: node}
	var toNode *transport.Conn[wire.Message]
	toClient, err := transport.Cluster.Accept(n.life, raw, n.keys, func(who transport.Principal, m wire.Message) (welcome wire.Message, err error) {
		hello, _ := m.(wire.Hello)
		l.client = hello.Initiator
		toNode, welcome, err = transport.Cluster.Dial(n.life, node, n.keys.As(who.Role), m)
		return welcome, err
	})
	if err != nil {
		if toNode != nil {
			toNode.Close()
		}
		return
	}
	n.tasks.Go(func() { n.pump(toNode, toClient, func(m wire.Message) bool { return n.losesAnswer(l, m) }) })
	n.pump(toClient, toNode, func(m wire.Message) bool { return n.losesRequest(l, m) })
}

func (n *network) pump(from, to *transport.Conn[wire.Message], loses func(wire.Message) bool) {
	defer to.Close()
	// The other side learns of any failure when its connection closes.
	_ = from.Pump(n.life, func(batch []wire.Message) {
		for _, m := range batch {
			if !loses(m) {
				to.Queue(m)
			}
		}
		to.Flush()
	})
}
