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
	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/base/transport"
	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/internal/node/gossip"
	"github.com/paxoscommit/paxoscommit/internal/node/httpapi"
	"github.com/paxoscommit/paxoscommit/internal/node/storeformat"
	"github.com/paxoscommit/paxoscommit/internal/ops/telemetry"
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
	Pretend   string        // for tests: a directory of Pretence files

	Keys      *credential.Keyring
	Resources map[string]rm.Resource // the caller closes them
	Log       *slog.Logger
	Export    *telemetry.Export // optional; the caller closes it
}

func (c Config) self() Peer {
	return c.Peers[slices.IndexFunc(c.Peers, func(p Peer) bool { return p.Name == c.Name })]
}

type node struct {
	cfg       Config
	log       *slog.Logger
	identity  wire.Node
	started   time.Time
	gossip    *gossip.Gossip
	gateway   *httpapi.Gateway
	resources []*resource
	inbox     chan event
	requests  chan event    // the inbox of applications
	stopped   chan struct{} // closed when the loop has ended
	tasks     sync.WaitGroup

	view     atomic.Pointer[view]
	linked   atomic.Uint32 // a ballot.Set: the members that are connected, and this node
	pretence atomic.Pointer[Pretence]
	notices  notices
	counters telemetry.Counters
	gauges   gauges
	traces   *telemetry.Traces // nil unless spans are exported

	// The rest belongs to the loop.
	store     *storage.Store
	state     storeformat.NodeState // as stored
	archives  []replica.Archive     // that the store spares
	formation *formation            // nil unless the node is founding a cluster
	replica   *replica.Replica      // nil until it knows of one
	dialers   map[string]context.CancelFunc
	links     map[*link]struct{}
	routes    map[replica.Party][]*link // the newest last
	toSelf    []wire.Message
	unflushed []*link
	curious   []*link // they have asked for the status
	inquiries inquiries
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

func open(cfg Config) (*node, error) {
	if !slices.ContainsFunc(cfg.Peers, func(p Peer) bool { return p.Name == cfg.Name }) || len(cfg.Peers) > ballot.MaxAcceptors && !cfg.Join {
		return nil, fmt.Errorf("%q must be one of at most %d nodes", cfg.Name, ballot.MaxAcceptors)
	}
	cfg.Retention = cmp.Or(cfg.Retention, config.DefaultRetention)
	n := &node{
		cfg: cfg, log: cfg.Log, started: time.Now(), resources: newResources(cfg.Resources),
		inbox: make(chan event, inboxSize), requests: make(chan event, inboxSize),
		stopped: make(chan struct{}), dialers: make(map[string]context.CancelFunc),
		links: make(map[*link]struct{}), routes: make(map[replica.Party][]*link),
		traces: telemetry.NewTraces(cfg.Export.Tracer()),
	}
	n.setView(view{resources: n.resourceStores()})
	n.readPretence()
	return n, n.openStore()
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
	source := telemetry.Source{Started: n.started, Counters: &n.counters, State: n.observe}
	metrics, err := telemetry.Handler(source)
	if err != nil {
		return err
	}
	if n.gossip, err = gossip.Start(gossip.Config{Name: n.cfg.Name, Listen: n.cfg.GossipListen, Boot: n.store.Boot(), Keys: n.cfg.Keys, Log: n.log}); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, n.gossip.Close()) }()

	ctx, cancel := context.WithCancel(ctx)
	defer n.tasks.Wait()
	defer cancel()
	defer close(n.stopped)
	n.startGateway(ctx)
	if n.round(ctx, event{}); n.failure != nil { // so that the first to connect finds the view
		return n.failure
	}
	n.cfg.Export.Publish(source)
	n.tasks.Go(func() { transport.Serve(ctx, protocol, func(raw net.Conn) { n.accept(ctx, raw) }) })
	n.tasks.Go(func() { n.serveHTTP(ctx, web, metrics) })
	n.tasks.Go(func() { n.watchDisk(ctx) })
	n.findPeers(ctx)
	n.log.Info("started", "address", n.cfg.Listen, "http", n.cfg.HTTPListen, "store", n.identity.Store.String(), "boot", n.store.Boot())
	if err := n.loop(ctx); err != nil {
		return err
	}
	n.log.Info("stopping")
	return nil
}
