package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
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
	"github.com/paxoscommit/paxoscommit/rm"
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
	gossip   *gossip.Gossip
	gateway  *httpapi.Gateway
	counters telemetry.Counters
	traces   *telemetry.Traces // nil unless spans are exported

	// The loop publishes these for other goroutines.
	view   atomic.Pointer[view]
	linked atomic.Uint32 // a ballot.Set: the members that are connected, and this node
	gauges atomic.Pointer[gaugeSample]

	// The rest belongs to the loop.
	store        *nodeStore
	resources    []*resource
	health       *healthChecker
	formation    *formation // nil unless the node is founding a cluster
	links        linkTable
	dialers      map[string]context.CancelFunc // by address; each stops the dialing of a peer
	toSelf       []wire.Message                // from the replica to itself, for the next round
	statusAskers []*link                       // those that have asked for the status in this round
	failure      error                         // why the node must stop

	// These are nil until the store belongs to a cluster.
	replica   *replica.Replica
	sweeper   *sweeper
	locks     *lockWatcher
	inspector *inspector
	damage    []*damageDetector // one for each resource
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

// open opens the store, and builds every part that needs no network.
func open(cfg Config) (*node, error) {
	listed := slices.ContainsFunc(cfg.Peers, func(p Peer) bool { return p.Name == cfg.Name })
	// The file of a node that joins may also list the members that are about to leave.
	tooMany := len(cfg.Peers) > ballot.MaxAcceptors && !cfg.Join
	if !listed || tooMany {
		return nil, fmt.Errorf("%q must be one of at most %d nodes", cfg.Name, ballot.MaxAcceptors)
	}
	cfg.Retention = cmp.Or(cfg.Retention, config.DefaultRetention)
	n := &node{
		cfg:       cfg,
		log:       cfg.Log,
		throttle:  new(logThrottle),
		started:   time.Now(),
		sched:     newScheduler(),
		machine:   newMachine(cfg.Pretend, cfg.Name),
		traces:    telemetry.NewTraces(cfg.Export.Tracer()),
		resources: newResources(cfg.Resources),
		links:     newLinkTable(),
		dialers:   make(map[string]context.CancelFunc),
	}
	n.setView(view{resources: announcements(n.resources)})

	store, err := openStore(cfg.Name, cfg.DataDir)
	if err != nil {
		return nil, err
	}
	n.store = store
	n.identity = wire.Node{Name: cfg.Name, Store: store.ID()}
	n.disk = &diskMonitor{
		dir: cfg.DataDir, space: store.Space, setLow: n.setDiskLow,
		machine: n.machine, sched: n.sched, log: n.log, throttle: n.throttle,
	}
	n.health = &healthChecker{keys: cfg.Keys, resources: cfg.Resources, disk: n.disk, sched: n.sched}
	if err := n.resume(); err != nil {
		return nil, errors.Join(err, store.Close())
	}
	return n, nil
}

// attach makes r the node's replica, and builds the parts that need one.
func (n *node) attach(r *replica.Replica) {
	n.replica = r
	n.sweeper = &sweeper{
		replica: r, resources: n.resources, onListed: n.noteDatabase,
		machine: n.machine, traces: n.traces, sched: n.sched, log: n.log, throttle: n.throttle,
	}
	n.locks = &lockWatcher{
		replica: r, resources: n.resources, links: &n.links, onVictim: func(d locks.Deadlock) { n.gateway.Deadlocked(d) },
		counters: &n.counters, sched: n.sched, log: n.log, throttle: n.throttle,
	}
	n.inspector = &inspector{replica: r, resources: n.resources, counters: &n.counters, machine: n.machine}
	for i, res := range n.resources {
		n.damage = append(n.damage, &damageDetector{
			name: res.name, resource: res.Resource, count: func(damaged uint32) { r.Damaged(i, damaged) },
			sched: n.sched, log: n.log, throttle: n.throttle,
		})
	}
}

func (n *node) setDiskLow(low bool) {
	if n.replica != nil {
		n.replica.SetDiskLow(low)
	}
}

// serve opens the node's ports and runs the loop. It returns once every task has ended.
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
	n.gossip, err = gossip.Start(gossip.Config{Name: n.cfg.Name, Listen: n.cfg.GossipListen, Boot: n.store.Boot(), Keys: n.cfg.Keys, Log: n.log})
	if err != nil {
		return err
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
	n.updatePeers(ctx)
	n.log.Info("started", "address", n.cfg.Listen, "http", n.cfg.HTTPListen, "store", n.identity.Store.String(), "boot", n.store.Boot())
	if err := n.loop(ctx); err != nil {
		return err
	}
	n.log.Info("stopping")
	return nil
}
