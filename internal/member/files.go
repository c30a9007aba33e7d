package member

import (
	"errors"
	"slices"

	"github.com/paxoscommit/paxoscommit/internal/config"
	"github.com/paxoscommit/paxoscommit/internal/status"
)

// updateFiles makes each file beside the operator's list the members, and returns those
// that it has changed.
func (c *change) updateFiles() ([]string, error) {
	changed := []string{}
	files, err := config.Siblings(c.admin)
	for _, f := range files {
		nodes := c.listing(f)
		if slices.Equal(nodes, f.Nodes) {
			continue
		}
		if failed := f.Relist(nodes); failed != nil {
			err = errors.Join(err, failed)
		} else {
			changed = append(changed, f.Path)
		}
	}
	return changed, err
}

// listing returns the entries that f should have: the members', and a node's own. A file
// may reach a node by an address of its own, so its entries stay, except for a node
// that this request has put somewhere else.
func (c *change) listing(f *config.File) (nodes []config.Node) {
	members := c.survey.Members.Nodes
	for _, n := range f.Nodes {
		if _, member := named(members, n.Name); member || n.Name == f.Name {
			nodes = append(nodes, n)
		}
	}
	for _, m := range members {
		a, err := c.survey.Find(m)
		found := a.At
		switch i := slices.IndexFunc(nodes, func(n config.Node) bool { return n.Name == m.Name }); {
		case i < 0 && found.Address != "":
			nodes = append(nodes, found)
		case i >= 0 && err == nil && slices.Contains(c.Add, m.Name) && m.Name != f.Name && found.Address == m.Address:
			nodes[i] = status.Entry(m)
		}
	}
	return nodes
}
