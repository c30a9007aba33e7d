package doctor

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/paxoscommit/paxoscommit/internal/base/wrongport"
	"github.com/paxoscommit/paxoscommit/internal/ops/inspect"
	"github.com/paxoscommit/paxoscommit/internal/ops/nodeinfo"
)

// These checks find wrong addresses that the cluster works in spite of, until a node fails.

// probeHTTP returns why a node's http address does not serve HTTP, or nil. It sends no credential.
func (d *diagnosis) probeHTTP(ctx context.Context, name string) error {
	entry, _ := d.file.Node(name)
	if entry.HTTP == "" {
		return nil
	}
	if err := wrongport.Probe(ctx, entry.HTTP, wrongport.HTTP); err != nil {
		return fmt.Errorf("its http address in this file, %s, does not work from this machine: %w", entry.HTTP, err)
	}
	return nil
}

func (d *diagnosis) checkAddresses() {
	for i, n := range d.overview.Nodes {
		if !n.Up {
			continue
		}
		about := d.about("address", n.Name)
		if n.ListedAs != "" {
			about.warn(fmt.Sprintf("it answers at %s, which is listed as the address of %s", n.Address, n.ListedAs), "correct [[nodes]] in this file")
		}
		if err := d.httpFaults[i]; err != nil {
			about.warn(err.Error(), "make http in [[nodes]] agree with its http_listen, unless this machine is kept from that port on purpose")
		}
		if dialers := d.peersThat(n, func(p nodeinfo.Peer) bool { return p.Unreachable != "" }); dialers != "" {
			about.warn("it is up, but cannot be dialed by "+dialers,
				"correct [[nodes]] or the credentials in their files and restart them, or let them through the network")
		}
		if deaf := d.peersThat(n, func(p nodeinfo.Peer) bool { return p.Connected && !p.Gossips }); deaf != "" {
			about.warn("its gossip does not reach "+deaf+", so several nodes may lead a recovery at once, which slows it",
				"make gossip in every node's [[nodes]] agree with gossip_listen, and open those ports for both TCP and UDP")
		}
	}
}

// peersThat lists the nodes from which n looks a certain way, each with its error if it has one.
func (d *diagnosis) peersThat(n inspect.Node, sees func(nodeinfo.Peer) bool) string {
	var names []string
	for _, m := range d.nodes {
		i := slices.IndexFunc(m.Peers, func(p nodeinfo.Peer) bool { return p.Name == n.Name && sees(p) })
		if i >= 0 && m.Peers[i].Unreachable != "" {
			names = append(names, m.name+" ("+m.Peers[i].Unreachable+")")
		} else if i >= 0 {
			names = append(names, m.name)
		}
	}
	return strings.Join(names, ", ")
}
