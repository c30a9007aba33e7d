// Package gossip tells which nodes are alive, using memberlist. The answer only
// sets who leads a recovery first: it never changes the acceptor set.
//
// Gossip wraps memberlist, and keeps trying to join the peers that it is given. The network
// type is memberlist's transport: it addresses nodes by name, so that a node may move to
// another IP address. Gossip is encrypted with keys that follow the nodes' key as it rotates.
package gossip

import (
	"context"
	"encoding/binary"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/base/wait"
)

const (
	// With these two, memberlist finds a dead node in about a second.
	probeEvery    = 200 * time.Millisecond
	suspicionMult = 3
	// rejoinEvery is how often to try a peer that seems dead. memberlist alone would give up on
	// a node that has been gone for long.
	rejoinEvery = 500 * time.Millisecond
	// resolveEvery is how often to look up the host of a peer that seems alive. It may have
	// moved, and seem alive only because the other nodes can reach it.
	resolveEvery  = 4 * rejoinEvery
	streamTimeout = time.Second
	leaveTimeout  = 200 * time.Millisecond
)

// A Peer is a node and the HOST:PORT that it gossips at.
type Peer struct{ Name, Address string }

// Config describes one node's part in the gossip.
type Config struct {
	Name   string
	Listen string
	Boot   uint32              // makes a quick restart visible to the others
	Keys   *credential.Keyring // the encryption keys derive from the nodes' key
	Log    *slog.Logger
}

// Gossip is one node's running part in the gossip. It is safe for concurrent use.
type Gossip struct {
	cfg     Config
	list    *memberlist.Memberlist
	network *network
	alive   sync.Map // of names
	life    context.Context
	stop    context.CancelFunc
	tasks   sync.WaitGroup

	mu      sync.Mutex
	joiners map[Peer]context.CancelFunc // each stops the rejoin of one peer
}

// Start begins to gossip, with nobody until SetPeers.
func Start(cfg Config) (*Gossip, error) {
	network, err := listen(cfg.Name, cfg.Listen)
	if err != nil {
		return nil, fmt.Errorf("gossip: %w", err)
	}
	g := &Gossip{cfg: cfg, network: network}
	c := memberlist.DefaultLANConfig()
	c.Name = cfg.Name
	c.Transport = network
	c.RequireNodeNames = true
	c.Keyring = new(memberlist.Keyring)
	c.ProbeInterval = probeEvery
	c.ProbeTimeout = probeEvery / 2
	c.SuspicionMult = suspicionMult
	c.GossipInterval = probeEvery / 2
	c.TCPTimeout = streamTimeout
	c.EnableCompression = false // it allocates 64 KiB for each tiny packet
	c.Delegate = delegate{g}
	c.Events = delegate{g}
	c.Logger = slog.NewLogLogger(cfg.Log.Handler(), slog.LevelDebug)
	err = install(c.Keyring, cfg.Keys.Current())
	if err == nil {
		g.list, err = memberlist.Create(c)
	}
	if err != nil {
		_ = network.Shutdown()
		return nil, fmt.Errorf("gossip on %s: %w", cfg.Listen, err)
	}
	g.life, g.stop = context.WithCancel(context.Background())
	g.tasks.Go(func() { g.followKeys(c.Keyring) })
	return g, nil
}

// SetPeers names the nodes to keep trying to reach, and the only ones to listen
// to. It does not block. This node may be among them.
func (g *Gossip) SetPeers(peers []Peer) {
	g.mu.Lock()
	defer g.mu.Unlock()
	routes := g.network.setPeers(peers)
	joiners := map[Peer]context.CancelFunc{}
	for i, p := range peers {
		if stop, ok := g.joiners[p]; ok {
			joiners[p] = stop
		} else if p.Name != g.cfg.Name && joiners[p] == nil && g.life.Err() == nil {
			ctx, stop := context.WithCancel(g.life)
			joiners[p] = stop
			g.tasks.Go(func() { g.rejoin(ctx, routes[i]) })
		}
	}
	for p, stop := range g.joiners {
		if joiners[p] == nil {
			stop()
		}
	}
	g.joiners = joiners
}

// Alive reports whether a node is believed to be running. It takes no lock.
func (g *Gossip) Alive(name string) bool {
	_, ok := g.alive.Load(name)
	return ok
}

// Close tells the peers that this node is leaving, if it can, and stops.
func (g *Gossip) Close() error {
	g.mu.Lock()
	g.stop()
	g.mu.Unlock()
	g.tasks.Wait()
	_ = g.list.Leave(leaveTimeout) // otherwise they find out by probing
	return g.list.Shutdown()
}

// rejoin keeps a peer's address up to date, and joins the peer whenever it seems dead.
func (g *Gossip) rejoin(ctx context.Context, r *route) {
	var resolved time.Time
	for {
		alive := g.Alive(r.Name)
		if !alive || time.Since(resolved) >= resolveEvery {
			if err := r.resolve(ctx); err != nil {
				g.cfg.Log.Debug("gossip: cannot resolve a peer", "peer", r.Name, "error", err)
			}
			resolved = time.Now()
		}
		if !alive {
			_, _ = g.list.Join([]string{r.Name + "/" + nowhere.String()}) // success arrives as NotifyJoin
		}
		if wait.Sleep(ctx, rejoinEvery) != nil {
			return
		}
	}
}

// delegate runs under memberlist's lock, so it must not block or call back.
type delegate struct{ g *Gossip }

func (d delegate) NotifyJoin(n *memberlist.Node) {
	d.g.alive.Store(n.Name, true)
	d.log(n.Name, true)
}

func (d delegate) NotifyLeave(n *memberlist.Node) {
	d.g.alive.Delete(n.Name)
	d.log(n.Name, false)
}

func (d delegate) NotifyUpdate(n *memberlist.Node) {
	d.g.cfg.Log.Debug("gossip: a node has restarted", "peer", n.Name)
}

func (d delegate) log(name string, alive bool) {
	if name != d.g.cfg.Name {
		d.g.cfg.Log.Info("gossip", "peer", name, "alive", alive)
	}
}

func (d delegate) NodeMeta(int) []byte           { return binary.BigEndian.AppendUint32(nil, d.g.cfg.Boot) }
func (delegate) NotifyMsg([]byte)                {}
func (delegate) GetBroadcasts(_, _ int) [][]byte { return nil }
func (delegate) LocalState(bool) []byte          { return nil }
func (delegate) MergeRemoteState([]byte, bool)   {}
