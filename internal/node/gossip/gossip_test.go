package gossip

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"path/filepath"
	"slices"
	"sync"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/lab/ports"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
)

var hosts sync.Map // a name's netip.Addr

func init() {
	lookup = func(_ context.Context, _, host string) ([]netip.Addr, error) {
		if ip, ok := hosts.Load(host); ok {
			return []netip.Addr{ip.(netip.Addr)}, nil
		}
		return nil, errors.New("no such host")
	}
}

// twoPeers returns peers whose host names do not resolve yet.
func twoPeers(t *testing.T) []Peer {
	t.Parallel()
	block, err := ports.Reserve()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(block.Release)
	var peers []Peer
	for i, name := range []string{"a", "b"} {
		_, port, _ := net.SplitHostPort(block.Address(i + 1))
		peers = append(peers, Peer{name, net.JoinHostPort(name+port+".test", port)})
	}
	return peers
}

// start runs a peer at ip, and makes its host name lead there.
func start(t *testing.T, p Peer, ip string, keys *credential.Keyring, peers []Peer) *Gossip {
	host, port, _ := net.SplitHostPort(p.Address)
	g, err := Start(Config{Name: p.Name, Listen: net.JoinHostPort(ip, port), Keys: keys, Log: slog.New(slog.DiscardHandler)})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { crash(g) })
	g.SetPeers(peers)
	hosts.Store(host, netip.MustParseAddr(ip))
	return g
}

func crash(g *Gossip) {
	g.stop()
	g.tasks.Wait()
	_ = g.list.Shutdown()
}

func TestPeersComeMoveAndGo(t *testing.T) {
	peers, keys := twoPeers(t), credential.Fixed(credential.Node, []byte("key")).Keyring
	a := start(t, peers[0], "127.0.0.1", keys, peers)
	b := start(t, peers[1], "127.0.0.1", keys, peers)
	met := func() bool { return a.Alive("a") && a.Alive("b") && b.Alive("a") }
	pcnodetest.Eventually(t, "they meet", met)

	crash(b)
	pcnodetest.Eventually(t, "b is missed", func() bool { return !a.Alive("b") })
	b = start(t, peers[1], "127.0.0.2", keys, peers)
	pcnodetest.Eventually(t, "b is taken back at its new address", met)

	a.SetPeers(peers[:1])
	pcnodetest.Eventually(t, "b is shut out", func() bool { return !a.Alive("b") && !b.Alive("a") })
	a.SetPeers(peers)
	pcnodetest.Eventually(t, "b is let in again", met)
}

func TestTheKeyChangesWhileGossipRuns(t *testing.T) {
	peers := twoPeers(t)
	const oldKey, newKey = "the nodes' old key", "the nodes' new key"
	write := func(path, text string) {
		if err := config.Replace(path, text); err != nil {
			t.Fatal(err)
		}
	}
	var paths []string
	var nodes []*Gossip
	for _, p := range peers {
		path := filepath.Join(t.TempDir(), "node.key")
		write(path, oldKey)
		keys, err := credential.Open(credential.Files{NodeKeyFile: path})
		if err != nil {
			t.Fatal(err)
		}
		paths, nodes = append(paths, path), append(nodes, start(t, p, "127.0.0.1", keys, peers))
	}
	met := func() bool { return nodes[0].Alive("b") && nodes[1].Alive("a") }
	pcnodetest.Eventually(t, "they meet", met)
	write(paths[0], newKey)
	pcnodetest.Eventually(t, "the withdrawn key is shut out", func() bool { return !nodes[0].Alive("b") && !nodes[1].Alive("a") })
	for _, path := range paths {
		write(credential.OverlapFile(path), oldKey+"\n"+newKey)
	}
	pcnodetest.Eventually(t, "each accepts the other's key", met)
}

func TestNoiseIsCutShortAndKeepsNobodyOut(t *testing.T) {
	peers, keys := twoPeers(t), credential.Fixed(credential.Node, []byte("key")).Keyring
	a := start(t, peers[0], "127.0.0.1", keys, peers)
	// A peer's tag, and memberlist's header of an encrypted stream of 19 MiB.
	from := tagOf("b")
	noise := slices.Concat(from[:], []byte{10, 1, 0x30, 0, 0}, make([]byte, 19<<20))
	for network, sizes := range map[string][]int{"udp": {0, 3, 8, 9, 13, 100, 60_000}, "tcp": {0, 3, 9, len(noise)}} {
		for _, size := range sizes {
			conn, err := net.Dial(network, a.network.udp.LocalAddr().String())
			if err != nil {
				t.Fatal(err)
			}
			t.Cleanup(func() { conn.Close() })
			if _, err := conn.Write(noise[:size]); err == nil && size == len(noise) {
				t.Error("the whole stream was taken")
			}
		}
	}
	b := start(t, peers[1], "127.0.0.1", keys, peers)
	pcnodetest.Eventually(t, "they meet", func() bool { return a.Alive("b") && b.Alive("a") })
}
