package localcluster

import (
	"path/filepath"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
)

// Edit changes one of the cluster's files. A node sees that when it next starts.
func Edit(path string, change func(*config.File)) error {
	f, err := config.Load(path)
	if err != nil {
		return err
	}
	change(f)
	return f.Save(path)
}

// Route makes whoever reads the file at path reach node i's commit protocol at
// another address, such as a proxy's. Gossip still goes directly.
func Route(path string, i int, address string) error {
	return Edit(path, func(f *config.File) { f.Nodes[i].Address = address })
}

// NewClientConfig writes a further applications' file, NAME.toml, and returns its
// path. It reaches each node directly unless routes gives another address for it.
func (c *Cluster) NewClientConfig(name string, routes map[int]string) (string, error) {
	f := *c.direct
	f.Nodes = nil
	for i, n := range c.direct.Nodes {
		if address, ok := routes[i]; ok {
			n.Address = address
		}
		f.Nodes = append(f.Nodes, n)
	}
	path := filepath.Join(c.opts.Dir, name+".toml")
	return path, f.Save(path)
}
