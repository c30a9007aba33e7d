package member

import (
	"errors"
	"path/filepath"
	"slices"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/ops/status"
	"github.com/paxoscommit/paxoscommit/wire"
)

// updateFiles makes each file beside the operator's list the members, and returns those
// that it has changed.
func (c *change) updateFiles() ([]string, error) {
	changed := []string{}
	files, err := config.Siblings(c.admin)
	// The operator's own is last: it is what shows a second try that a node has moved.
	if i := slices.IndexFunc(files, func(f *config.File) bool { return filepath.Base(f.Path) == filepath.Base(c.admin.Path) }); i >= 0 {
		own := files[i]
		files = append(slices.Delete(files, i, i+1), own)
	}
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
// may reach a node by a route of its own, so an entry changes only if it is the
// operator's, and this request has put the node somewhere else.
func (c *change) listing(f *config.File) (nodes []config.Node) {
	members := c.survey.Members.Nodes
	for _, n := range f.Nodes {
		m, member := named(members, n.Name)
		if usual, _ := c.admin.Node(n.Name); member && n.Name != f.Name && n.Address == usual.Address && c.moved(m, n) {
			n = status.Entry(m)
		}
		if member || n.Name == f.Name {
			nodes = append(nodes, n)
		}
	}
	for _, m := range members {
		if a, _ := c.survey.Find(m); a.At.Address != "" && !slices.ContainsFunc(nodes, func(n config.Node) bool { return n.Name == m.Name }) {
			nodes = append(nodes, a.At)
		}
	}
	return nodes
}

func (c *change) moved(m wire.Node, from config.Node) bool {
	a, err := c.survey.Find(m)
	return slices.Contains(c.Add, m.Name) && err == nil && a.At.Address == m.Address && m.Address != from.Address
}
