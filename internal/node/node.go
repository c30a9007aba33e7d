// Package node runs one node: it gives a replica its disk, its connections, its
// clock and its resources.
package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/credential"
	"github.com/paxoscommit/paxoscommit/internal/gossip"
	"github.com/paxoscommit/paxoscommit/internal/replica"
	"github.com/paxoscommit/paxoscommit/internal/telemetry"
	"github.com/paxoscommit/paxoscommit/internal/transport"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/storage"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A Peer is a node of the cluster, and where to reach it.
type Peer struct{ Name, Address, Gossip string }

// Config describes a node.
type Config struct {
	Name    string
	DataDir string
	Peers   []Peer // every node, this one included

	Listen, GossipListen, HTTPListen string

	Retention time.Duration // how long outcomes can be queried
	Join      bool          // wait to be added, and never form a cluster

	Keys      *credential.Keyring
	Resources map[string]rm.Resource // the caller closes them
	Log       *slog.Logger
}

type node struct {
	cfg       Config
	log       *slog.Logger
	self      ballot.Acceptor
	identity  wire.Node
	started   time.Time
	gossip    *gossip.Gossip
	resources []*resource
	inbox     chan event
	tasks     sync.WaitGroup

	members  atomic.Pointer[wire.Membership] // nil until the cluster has formed
	linked   atomic.Uint32                   // a ballot.Set: this node, and the peers whose replies count
	notices  notices
	counters telemetry.Counters

	// The rest belongs to the loop.
	store     *storage.Store
	formation *formation
	replica   *replica.Replica // nil until the cluster has formed
	peers     [ballot.MaxAcceptors]peerLinks
	apps      map[wire.Incarnation]*link
	toSelf    []wire.Message
	unflushed []*link
	failure   error
}

// Run runs a node until ctx ends, and then returns nil. It returns an error if
// the node cannot start, or must stop because its store has failed.
func Run(ctx context.Context, cfg Config) error {
	n, err := open(cfg)
	if err != nil {
		return err
	}
	return errors.Join(n.serve(ctx), n.store.Close())
}

func open(cfg Config) (_ *node, err error) {
	// The order of the acceptors must not depend on the order in a file.
	cfg.Peers = slices.SortedFunc(slices.Values(cfg.Peers), func(a, b Peer) int { return cmp.Compare(a.Name, b.Name) })
	n := &node{
		cfg: cfg, log: cfg.Log, started: time.Now(), resources: newResources(cfg.Resources),
		inbox: make(chan event, inboxSize), apps: make(map[wire.Incarnation]*link),
	}
	var ok bool
	if n.self, ok = n.peerNamed(cfg.Name); !ok || len(cfg.Peers) > ballot.MaxAcceptors {
		return nil, fmt.Errorf("%q must be one of at most %d nodes", cfg.Name, ballot.MaxAcceptors)
	}

	if n.store, err = storage.Open(cfg.DataDir); err != nil {
		return nil, err
	}
	n.identity = wire.Node{Name: cfg.Name, Store: n.store.ID()}
	if err := n.resumeFormation(); err != nil {
		return nil, errors.Join(fmt.Errorf("store %s: %w", cfg.DataDir, err), n.store.Close())
	}
	return n, nil
}

func (n *node) serve(ctx context.Context) (err error) {
	protocol, err := net.Listen("tcp", n.cfg.Listen)
	if err != nil {
		return err
	}
	defer protocol.Close()
	web, err := net.Listen("tcp", n.cfg.HTTPListen)
	if err != nil {
		return err
	}
	defer web.Close()
	metrics, err := telemetry.Handler(&n.counters)
	if err != nil {
		return err
	}
	if n.gossip, err = n.startGossip(); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, n.gossip.Close()) }()

	ctx, cancel := context.WithCancel(ctx)
	defer n.tasks.Wait()
	defer cancel()
	n.tasks.Go(func() { transport.Serve(ctx, protocol, func(raw net.Conn) { n.accept(ctx, raw) }) })
	n.tasks.Go(func() { n.serveHTTP(ctx, web, metrics) })
	for a := range ballot.Acceptor(len(n.cfg.Peers)) {
		if a != n.self {
			n.tasks.Go(func() { transport.Redial(ctx, func() { n.dial(ctx, a) }) })
		}
	}
	n.log.Info("started", "address", n.cfg.Listen, "http", n.cfg.HTTPListen, "store", n.identity.Store.String(), "boot", n.store.Boot())
	if err := n.loop(ctx); err != nil {
		return err
	}
	n.log.Info("stopping")
	return nil
}

func (n *node) startGossip() (*gossip.Gossip, error) {
	g, err := gossip.Start(gossip.Config{Name: n.cfg.Name, Listen: n.cfg.GossipListen, Boot: n.store.Boot(), Keys: n.cfg.Keys, Log: n.log})
	if err != nil {
		return nil, err
	}
	var peers []gossip.Peer
	for _, p := range n.cfg.Peers {
		peers = append(peers, gossip.Peer{Name: p.Name, Address: p.Gossip})
	}
	g.SetPeers(peers)
	return g, nil
}

func (n *node) alive() (set ballot.Set) {
	for a, p := range n.cfg.Peers {
		if n.gossip.Alive(p.Name) {
			set = set.With(ballot.Acceptor(a))
		}
	}
	return set
}

func (n *node) peerNamed(name string) (ballot.Acceptor, bool) {
	i := slices.IndexFunc(n.cfg.Peers, func(p Peer) bool { return p.Name == name })
	return ballot.Acceptor(max(i, 0)), i >= 0
}
