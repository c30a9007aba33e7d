package node

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/base/transport"
	"github.com/paxoscommit/paxoscommit/internal/base/wait"
	"github.com/paxoscommit/paxoscommit/internal/ops/nodeinfo"
)

// This file keeps what the node knows of why it cannot reach its peers, for the tools to show.

const (
	// peersSettle is enough for a peer that has just connected to be dialed, and heard in gossip.
	peersSettle = 2 * time.Second
	peersPoll   = 50 * time.Millisecond
)

// A misnamedError says that a peer's address leads to a node of another name.
type misnamedError struct{ found string }

func (e misnamedError) Error() string { return "the node there is named " + e.found }

// dialResults holds how the last dial of each peer ended. It is safe for concurrent use.
type dialResults struct {
	mu   sync.Mutex
	last map[Peer]error
}

func (d *dialResults) record(p Peer, err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.last == nil {
		d.last = make(map[Peer]error)
	}
	d.last[p] = err
}

func (d *dialResults) forget(p Peer) {
	d.mu.Lock()
	defer d.mu.Unlock()
	delete(d.last, p)
}

// failures returns the peers that cannot be dialed, by name. A member that has moved is dialed at
// two addresses, and it is enough that one works.
func (d *dialResults) failures() map[string]error {
	d.mu.Lock()
	defer d.mu.Unlock()
	failures := make(map[string]error)
	for p, err := range d.last {
		if err != nil {
			failures[p.Name] = fmt.Errorf("at %s: %w", p.Address, transport.WithoutAddress(err))
		}
	}
	for p, err := range d.last {
		if err == nil {
			delete(failures, p.Name)
		}
	}
	return failures
}

// whyUnformed returns nodeinfo.NotFormed, and the peers that cannot be dialed. If any is kept away
// by a mistake, it names only those.
func whyUnformed(failures map[string]error) error {
	var mistakes, others []string
	for _, name := range slices.Sorted(maps.Keys(failures)) {
		err := failures[name]
		if errors.As(err, new(misnamedError)) || transport.Misconfigured(err) {
			mistakes = append(mistakes, name+" "+err.Error())
		} else {
			others = append(others, name+" "+err.Error())
		}
	}
	switch {
	case len(mistakes) > 0:
		return fmt.Errorf("%s; %s %s", nodeinfo.NotFormed, nodeinfo.Mistaken, strings.Join(mistakes, "; "))
	case len(others) > 0:
		return fmt.Errorf("%s; %s %s", nodeinfo.NotFormed, nodeinfo.WaitsFor, strings.Join(others, "; "))
	default:
		return errors.New(nodeinfo.NotFormed)
	}
}

// examinePeers describes the other members. It gives one that is connected a moment to be reached
// in the other ways too, so that a node which has just started is not taken for a mistake.
func (n *node) examinePeers(ctx context.Context) []nodeinfo.Peer {
	ctx, cancel := context.WithTimeout(ctx, peersSettle)
	defer cancel()
	unsettled := func(p nodeinfo.Peer) bool { return p.Connected && (p.Unreachable != "" || !p.Gossips) }
	for {
		var peers []nodeinfo.Peer
		linked, failures := ballot.Set(n.linked.Load()), n.dials.failures()
		for a, m := range n.view.Load().members.Nodes {
			if m.Store != n.identity.Store {
				peers = append(peers, nodeinfo.Peer{
					Name: m.Name, Connected: linked.Has(ballot.Acceptor(a)), Gossips: n.gossip.Alive(m.Name), Unreachable: errorText(failures[m.Name]),
				})
			}
		}
		if !slices.ContainsFunc(peers, unsettled) || wait.Sleep(ctx, peersPoll) != nil {
			return peers
		}
	}
}

// checkOwnAddress warns if the node listens elsewhere than where the others are told to find it.
// That is right behind a proxy or a port mapping, so it first tries the address.
func (n *node) checkOwnAddress(ctx context.Context) {
	address, listen := n.cfg.self().Address, n.cfg.Listen
	host, port, _ := net.SplitHostPort(address)
	listenHost, listenPort, _ := net.SplitHostPort(listen)
	if port == listenPort && (host == listenHost || !credential.Loopback(listen)) {
		return
	}
	conn, err := (&net.Dialer{Timeout: peersSettle}).DialContext(ctx, "tcp", address)
	if err == nil {
		conn.Close()
	} else if ctx.Err() == nil {
		n.log.Warn("this node cannot be reached at its own address in [[nodes]]: make listen agree with it, unless a proxy is to connect the two",
			"address", address, "listen", listen, "error", err)
	}
}

// listenError adds the likely mistake to a failure to open one of the node's ports.
func (n *node) listenError(kind string, err error) error {
	switch {
	case errors.Is(err, syscall.EADDRINUSE):
		return fmt.Errorf("%w; see that %s is not running already, that no other node's file has its name, and that nothing else uses its %s",
			err, n.cfg.Name, kind)
	case errors.Is(err, syscall.EADDRNOTAVAIL):
		return fmt.Errorf("%w; is this the host of %s? Behind NAT, set listen, gossip_listen and http_listen", err, n.cfg.Name)
	default:
		return err
	}
}
