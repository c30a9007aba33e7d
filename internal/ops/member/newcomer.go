package member

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"slices"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/ops/status"
	"github.com/paxoscommit/paxoscommit/wire"
)

// errReplaced means that a node runs with the store that an earlier change gave it.
var errReplaced = errors.New("already replaced")

// A newcomer is a node that the change adds.
type newcomer struct {
	config.Node
	file      *config.File // nil if it is on another machine
	announced bool         // the operator has been asked to start it
}

// locate finds where each newcomer will answer, and writes the files that are missing.
func (c *change) locate(p plan) error {
	for _, name := range p.coming {
		n, err := c.place(name, p)
		if err == nil {
			err = n.Check()
		}
		if err != nil {
			return err
		}
		if host, _, _ := net.SplitHostPort(n.Address); c.host(name) != "" && c.host(name) != host {
			return fmt.Errorf("the files already put %s on %s; to move it, edit them", name, host)
		}
		c.newcomers = append(c.newcomers, n)
	}
	return nil
}

func (c *change) host(name string) string {
	if len(c.Hosts) == 0 {
		return ""
	}
	return c.Hosts[slices.Index(c.Add, name)%len(c.Hosts)]
}

// place finds a newcomer's addresses: on the command line, in its own file, or in an entry that
// it already has. Failing those, it writes a new file for the node.
func (c *change) place(name string, p plan) (n newcomer, err error) {
	if c.Elsewhere.Address != "" {
		return newcomer{Node: c.Elsewhere}, nil
	}
	path := config.NodeFile(filepath.Dir(c.admin.Path), name)
	old, _ := named(p.leaving, name)
	listed, isListed := c.admin.Node(name)
	switch _, statErr := os.Stat(path); {
	case !errors.Is(statErr, fs.ErrNotExist):
		n.file, err = config.Load(path)
	case isListed || old.Address != "":
		return newcomer{Node: cmp.Or(listed, status.Entry(old))}, nil
	default:
		current := *c.admin
		current.Nodes = c.entriesFor(c.admin)
		n.file, err = config.WriteJoiner(&current, config.Joiner{Name: name, Host: c.host(name), BasePort: c.BasePort, CA: c.CA})
		if err == nil {
			c.Tell("Wrote " + path + ".")
		}
	}
	if err != nil {
		return n, err
	}
	if n.file.Name != name {
		return n, fmt.Errorf("%s is not the file of a node named %s", path, name)
	}
	n.file.Path = path
	n.Node, _ = n.file.Node(name)
	return n, nil
}

// meet returns a newcomer's entry in the next membership, once it answers with a store that has
// never been a member. Its errors are those of a check in await.
func (c *change) meet(n *newcomer, p plan) (_ wire.Node, pending, fatal error) {
	a := c.survey.At(n.Node)
	found := a.Welcome.Node
	old, _ := named(p.leaving, n.Name)
	switch {
	case a.Err != nil:
		c.announce(n)
		pending = fmt.Errorf("%s does not answer at %s: %w", n.Name, n.Address, a.Err)
	case a.Welcome.Membership.Cluster != p.from.Cluster:
		fatal = fmt.Errorf("the node at %s belongs to another cluster; start %s with an empty store and --join", n.Address, n.Name)
	case found.Name != n.Name:
		fatal = fmt.Errorf("the node at %s is %q, not %s", n.Address, found.Name, n.Name)
	case found.Store == old.Store && old.Address != "":
		fatal = errReplaced
	case found.Store == old.Store:
		fatal = fmt.Errorf("%s is running with its own store, so there is nothing to replace; first start it with an empty store and --join", n.Name)
	case !a.Status.Fresh && a.Status.Epoch > p.from.Epoch:
		pending = fmt.Errorf("%s has moved on to epoch %d", n.Name, a.Status.Epoch)
	case !a.Status.Fresh:
		fatal = fmt.Errorf("%s has been a member before; start it with an empty store and --join", n.Name)
	}
	return wire.Node{Name: n.Name, Store: found.Store, Address: n.Address, Gossip: n.Gossip, HTTP: n.HTTP}, pending, fatal
}

func (c *change) announce(n *newcomer) {
	if n.announced {
		return
	}
	n.announced = true
	if n.file == nil {
		c.Start(n.Node, "", nil)
		return
	}
	f := n.file
	needed := []string{f.Path, f.TokenFile, f.AdminKeyFile, f.NodeKeyFile, f.CAFile, f.CertFile, f.KeyFile}
	c.Start(n.Node, f.Path, slices.DeleteFunc(needed, func(path string) bool { return path == "" }))
}
