package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"slices"
	"sync/atomic"
	"time"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/base/transport"
	"github.com/paxoscommit/paxoscommit/internal/core/locks"
	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/internal/node/gossip"
	"github.com/paxoscommit/paxoscommit/internal/node/httpapi"
	"github.com/paxoscommit/paxoscommit/internal/ops/telemetry"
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
	Resources []config.Resource // at the start
	Log       *slog.Logger
	Export    *telemetry.Export // optional; the caller closes it

	// File, unless it is nil, is followed for changes to the resources. It is also read at each
	// signal from Reload.
	File   *config.File
	Reload <-chan os.Signal
}

// A ResourceError is why a node cannot start with a resource as it is configured.
type ResourceError struct{ error }

func (c Config) self() Peer {
	return c.Peers[slices.IndexFunc(c.Peers, func(p Peer) bool { return p.Name == c.Name })]
}

// A node is the state of one running server.
type node struct {
	// These are set before any other goroutine starts, and are safe to share.
	cfg      Config
	log      *slog.Logger
	throttle *logThrottle
	identity wire.Node
	started  time.Time
	sched    *scheduler
	machine  *machine
	disk     *diskMonitor
	reloader *reloader
	auditor  *auditor
	gossip   *gossip.Gossip
	dials    dialResults
	gateway  *httpapi.Gateway
	counters telemetry.Counters
	traces   *telemetry.Traces // nil unless spans are exported

	// The loop publishes these for other goroutines.
	view   atomic.Pointer[view]
	linked atomic.Uint32 // a ballot.Set: the members that are connected, and this node
	gauges atomic.Pointer[gaugeSample]

	// The rest belongs to the loop.
	store        *nodeStore
	resources    []*resource       // by name, the endpoint that each resource's status describes
	endpoints    map[int]*resource // by the replica's numbers; it is empty until there is a replica
	health       *healthChecker
	formation    *formation // nil unless the node is founding a cluster
	links        linkTable
	dialers      map[string]context.CancelFunc // by address; each stops the dialing of a peer
	toSelf       []wire.Message                // from the replica to itself, for the next round
	statusAskers []*link                       // those that have asked for the status in this round
	failure      error                         // why the node must stop

	// These are nil until the store belongs to a cluster.
	replica   *replica.Replica
	locks     *lockWatcher
	inspector *inspector
}

// Run runs a node until ctx ends, and then returns nil. It returns an error if
// the node cannot start, or must stop because its store has failed.
func Run(ctx context.Context, cfg Config) error {
	n, err := open(cfg)
	if err != nil {
		return err
	}
	defer n.closeResources()
	return errors.Join(n.serve(ctx), n.store.Close())
}

// open opens the store, and builds every part that needs no network.
func open(cfg Config) (*node, error) {
	listed := slices.ContainsFunc(cfg.Peers, func(p Peer) bool { return p.Name == cfg.Name })
	// The file of a node that joins may also list the members that are about to leave.
	tooMany := len(cfg.Peers) > ballot.MaxAcceptors && !cfg.Join
	if !listed || tooMany {
		return nil, fmt.Errorf("%q must be one of at most %d nodes", cfg.Name, ballot.MaxAcceptors)
	}
	cfg.Retention = cmp.Or(cfg.Retention, config.DefaultRetention)
	urls, err := resolveAll(cfg.Resources)
	if err != nil {
		return nil, ResourceError{err}
	}
	opened, err := openAll(cfg.Resources, urls)
	if err != nil {
		return nil, ResourceError{err}
	}
	n := &node{
		cfg:       cfg,
		log:       cfg.Log,
		throttle:  new(logThrottle),
		started:   time.Now(),
		sched:     newScheduler(),
		machine:   newMachine(cfg.Pretend, cfg.Name),
		traces:    telemetry.NewTraces(cfg.Export.Tracer()),
		resources: newResources(opened),
		endpoints: make(map[int]*resource),
		links:     newLinkTable(),
		dialers:   make(map[string]context.CancelFunc),
	}
	n.setView(view{resources: announcements(n.resources)})
	n.reloader = &reloader{file: cfg.File, apply: n.submit, log: n.log, throttle: n.throttle}
	n.reloader.state.Store(&fileState{urls: urls})
	if err := n.load(); err != nil {
		n.closeResources()
		return nil, err
	}
	return n, nil
}

// load opens the store, and goes on from what it remembers.
func (n *node) load() error {
	cfg := n.cfg
	store, err := openStore(cfg.Name, cfg.DataDir)
	if err != nil {
		return err
	}
	n.store = store
	n.auditor = &auditor{self: "node " + cfg.Name, links: &n.links, log: n.log, throttle: n.throttle}
	n.identity = wire.Node{Name: cfg.Name, Store: store.ID()}
	n.disk = &diskMonitor{
		dir: cfg.DataDir, space: store.Space, setLow: n.setDiskLow,
		machine: n.machine, sched: n.sched, log: n.log, throttle: n.throttle,
	}
	n.health = &healthChecker{keys: cfg.Keys, file: &n.reloader.state, retiring: n.retiring, peers: n.examinePeers, disk: n.disk, sched: n.sched}
	if err := n.resume(); err != nil {
		return errors.Join(err, store.Close())
	}
	return nil
}

// attach makes r the node's replica, and builds the parts that need one.
func (n *node) attach(r *replica.Replica) {
	n.replica = r
	n.locks = &lockWatcher{
		replica: r, endpoints: n.endpoints, links: &n.links, onVictim: func(d locks.Deadlock) { n.gateway.Deadlocked(d) },
		counters: &n.counters, sched: n.sched, log: n.log, throttle: n.throttle,
	}
	n.inspector = &inspector{replica: r, resources: n.resources, counters: &n.counters, machine: n.machine, dataDir: n.cfg.DataDir}
	for i, res := range n.resources {
		n.enlist(i, res)
	}
}

func (n *node) setDiskLow(low bool) {
	if n.replica != nil {
		n.replica.SetDiskLow(low)
	}
}

// serve opens the node's ports and runs the loop. It returns once every task has ended.
func (n *node) serve(ctx context.Context) (err error) {
	n.cfg.Keys.SetApps(n.store.state.Apps)
	protocol, err := net.Listen("tcp", n.cfg.Listen)
	if err != nil {
		return n.listenError("protocol port", err)
	}
	defer protocol.Close()
	web, err := net.Listen("tcp", n.cfg.HTTPListen)
	if err != nil {
		return n.listenError("http port", err)
	}
	defer web.Close()
	source := telemetry.Source{Started: n.started, Counters: &n.counters, State: n.observe}
	metrics, err := telemetry.Handler(source)
	if err != nil {
		return err
	}
	n.gossip, err = gossip.Start(gossip.Config{Name: n.cfg.Name, Listen: n.cfg.GossipListen, Boot: n.store.Boot(), Keys: n.cfg.Keys, Log: n.log})
	if err != nil {
		return n.listenError("gossip port", err)
	}
	defer func() { err = errors.Join(err, n.gossip.Close()) }()

	// These run in reverse. Tasks that are posting to the loop are released, all tasks are
	// cancelled, and only then are they waited for.
	ctx, cancel := context.WithCancel(ctx)
	defer n.sched.tasks.Wait()
	defer cancel()
	defer close(n.sched.stopped)
	n.startGateway(ctx)

	// One round runs before any connection is accepted, so that the view and the gauges are
	// published by the time that anybody asks for them.
	n.round(ctx, event{})
	if n.failure != nil {
		return n.failure
	}
	n.cfg.Export.Publish(source)
	n.sched.spawn(func() { transport.Serve(ctx, protocol, func(raw net.Conn) { n.accept(ctx, raw) }) })
	n.sched.spawn(func() { n.serveHTTP(ctx, web, metrics) })
	n.sched.spawn(func() { n.disk.watch(ctx) })
	n.sched.spawn(func() { n.checkOwnAddress(ctx) })
	n.updatePeers(ctx)
	if n.cfg.File != nil {
		// It is not waited for, since it may hang in a file system. It touches no store.
		go n.reloader.run(ctx, n.cfg.Reload)
	}
	n.log.Info("started", "address", n.cfg.Listen, "http", n.cfg.HTTPListen, "store", n.identity.Store.String(), "boot", n.store.Boot())
	if err := n.loop(ctx); err != nil {
		return err
	}
	n.log.Info("stopping")
	return nil
}
