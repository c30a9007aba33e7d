package localcluster

import (
	"os"
	"path/filepath"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
)

// AdminConfig returns the path of the operators' file.
func (c *Cluster) AdminConfig() string { return filepath.Join(c.opts.Dir, config.AdminFile) }

// Adopt starts a further node, whose file is in the cluster's directory, and returns
// its number. Nothing else may use the cluster meanwhile.
func (c *Cluster) Adopt(name string) (int, error) {
	f, err := config.Load(config.NodeFile(c.opts.Dir, name))
	if err != nil {
		return 0, err
	}
	self, _ := f.Node(name)
	c.direct.Nodes = append(c.direct.Nodes, self)
	c.addServer(name)
	return c.Len() - 1, c.Restart(c.Len() - 1)
}

// Wipe kills node i and removes its store. From then on it starts with --join.
func (c *Cluster) Wipe(i int) error {
	f, err := config.Load(c.NodeConfig(i))
	if err != nil {
		return err
	}
	s := c.nodes[i]
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.process != nil {
		s.process.Kill()
	}
	if s.args[len(s.args)-1] != "--join" {
		s.args = append(s.args, "--join")
	}
	return os.RemoveAll(f.DataDir)
}
