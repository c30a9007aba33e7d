// Package gossip tells which nodes are alive, using memberlist. The answer only
// sets who leads a recovery first: it never changes the acceptor set.
package gossip

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/paxoscommit/paxoscommit/ballot"
)

const (
	// These find a dead node in about a second.
	probeEvery    = 200 * time.Millisecond
	suspicionMult = 3
	// rejoinEvery matters because memberlist gives up on a node that is long gone.
	rejoinEvery  = 500 * time.Millisecond
	leaveTimeout = 200 * time.Millisecond
)

// A Peer is a node and the address that it gossips at.
type Peer struct{ Name, Address string }

// Config describes one node's part in the gossip.
type Config struct {
	Peers  []Peer // all nodes, in the order of the acceptors
	Self   ballot.Acceptor
	Listen string
	Boot   uint32 // makes a quick restart visible to the others
	Key    []byte // the nodes' credential, from which the encryption key derives
	Log    *slog.Logger
}

// Gossip is a running member.
type Gossip struct {
	cfg     Config
	list    *memberlist.Memberlist
	alive   atomic.Uint32
	stop    context.CancelFunc
	joiners sync.WaitGroup
}

// Start begins to gossip, and keeps trying to reach every peer until Close.
func Start(cfg Config) (*Gossip, error) {
	bind, err := net.ResolveTCPAddr("tcp", cfg.Listen)
	if err != nil {
		return nil, fmt.Errorf("gossip: %w", err)
	}
	advertise, err := net.ResolveTCPAddr("tcp", cfg.Peers[cfg.Self].Address)
	if err != nil {
		return nil, fmt.Errorf("gossip: %w", err)
	}
	if bind.IP == nil {
		bind.IP = net.IPv4zero
	}
	key := hmac.New(sha256.New, cfg.Key)
	key.Write([]byte("paxoscommit gossip"))

	g := &Gossip{cfg: cfg}
	c := memberlist.DefaultLANConfig()
	c.Name = cfg.Peers[cfg.Self].Name
	// memberlist takes a host name here to mean every interface.
	c.BindAddr, c.BindPort = bind.IP.String(), bind.Port
	c.AdvertiseAddr, c.AdvertisePort = advertise.IP.String(), advertise.Port
	c.SecretKey = key.Sum(nil)
	c.ProbeInterval, c.ProbeTimeout, c.SuspicionMult = probeEvery, probeEvery/2, suspicionMult
	c.GossipInterval, c.TCPTimeout = probeEvery/2, time.Second
	c.DeadNodeReclaimTime = time.Millisecond
	c.EnableCompression = false // it allocates 64 KiB for each tiny packet
	c.Delegate, c.Events = delegate{g}, delegate{g}
	c.Logger = slog.NewLogLogger(cfg.Log.Handler(), slog.LevelDebug)
	if g.list, err = memberlist.Create(c); err != nil {
		return nil, fmt.Errorf("gossip on %s: %w", cfg.Listen, err)
	}

	var ctx context.Context
	ctx, g.stop = context.WithCancel(context.Background())
	for a := range ballot.Acceptor(len(cfg.Peers)) {
		g.joiners.Go(func() { g.rejoin(ctx, a) })
	}
	return g, nil
}

// Alive returns the nodes that are believed to be running.
func (g *Gossip) Alive() ballot.Set { return ballot.Set(g.alive.Load()) }

// Close tells the peers that this node is leaving, if it can, and stops.
func (g *Gossip) Close() error {
	g.stop()
	g.joiners.Wait()
	_ = g.list.Leave(leaveTimeout) // otherwise they find out by probing
	return g.list.Shutdown()
}

func (g *Gossip) rejoin(ctx context.Context, a ballot.Acceptor) {
	for ctx.Err() == nil {
		if !g.Alive().Has(a) {
			_, _ = g.list.Join([]string{g.cfg.Peers[a].Address}) // success arrives as NotifyJoin
		}
		select {
		case <-time.After(rejoinEvery):
		case <-ctx.Done():
		}
	}
}

// delegate runs under memberlist's lock, so it must not block or call back.
type delegate struct{ g *Gossip }

func (d delegate) NotifyJoin(n *memberlist.Node)  { d.set(n.Name, true) }
func (d delegate) NotifyLeave(n *memberlist.Node) { d.set(n.Name, false) }

func (d delegate) NotifyUpdate(n *memberlist.Node) {
	d.g.cfg.Log.Debug("gossip: a node has restarted", "peer", n.Name)
}

func (d delegate) set(name string, alive bool) {
	i := slices.IndexFunc(d.g.cfg.Peers, func(p Peer) bool { return p.Name == name })
	if i < 0 {
		return
	}
	if bit := uint32(ballot.Set(0).With(ballot.Acceptor(i))); alive {
		d.g.alive.Or(bit)
	} else {
		d.g.alive.And(^bit)
	}
	if i != int(d.g.cfg.Self) {
		d.g.cfg.Log.Info("gossip", "peer", name, "alive", alive)
	}
}

func (d delegate) NodeMeta(int) []byte           { return binary.BigEndian.AppendUint32(nil, d.g.cfg.Boot) }
func (delegate) NotifyMsg([]byte)                {}
func (delegate) GetBroadcasts(_, _ int) [][]byte { return nil }
func (delegate) LocalState(bool) []byte          { return nil }
func (delegate) MergeRemoteState([]byte, bool)   {}
