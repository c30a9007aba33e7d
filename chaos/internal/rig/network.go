package rig

import (
	"github.com/paxoscommit/paxoscommit/internal/lab/faultnet"
	"github.com/paxoscommit/paxoscommit/internal/lab/localcluster"
)

// A Link carries the connections that one program makes to one node. Gossip, and
// calls to resources, go directly.
type Link struct {
	From, To string
	*faultnet.Proxy
}

// routes gives a program a link to each node but itself, and returns the links'
// addresses by the nodes' numbers.
func (r *Rig) routes(from string) (map[int]string, error) {
	routes := map[int]string{}
	for i := range r.cluster.Len() {
		to := r.cluster.Entry(i)
		if to.Name == from {
			continue
		}
		proxy, err := faultnet.Listen(to.Address)
		if err != nil {
			return nil, err
		}
		r.Links = append(r.Links, Link{from, to.Name, proxy})
		routes[i] = proxy.Addr()
	}
	return routes, nil
}

func (r *Rig) routeNodes() error {
	for i := range r.cluster.Len() {
		routes, err := r.routes(r.cluster.Entry(i).Name)
		if err != nil {
			return err
		}
		for peer, address := range routes {
			if err := localcluster.Route(r.cluster.NodeConfig(i), peer, address); err != nil {
				return err
			}
		}
	}
	return nil
}
