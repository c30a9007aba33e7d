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
	// The operator's own file is rewritten last. If this run is interrupted, the old address in
	// that file is how the next run recognizes the entries that are still to be moved.
	if i := slices.IndexFunc(files, func(f *config.File) bool { return f.Path == filepath.Clean(c.admin.Path) }); i >= 0 {
		own := files[i]
		files = append(slices.Delete(files, i, i+1), own)
	}
	for _, f := range files {
		nodes := c.entriesFor(f)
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

// entriesFor returns the entries that f should have: one for each member, and one for the node
// whose file it is. A file may reach a node by a route of its own, so an address is replaced
// only if it is the one in the operator's file, and this request has moved the node.
func (c *change) entriesFor(f *config.File) (nodes []config.Node) {
	members := c.survey.Members.Nodes
	for _, n := range f.Nodes {
		m, member := named(members, n.Name)
		own := n.Name == f.Name
		usual, _ := c.admin.Node(n.Name)
		if member && !own && n.Address == usual.Address && c.moved(m, n) {
			n = status.Entry(m)
		}
		if member || own {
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

// moved reports whether this request has added m at another address than from, and m answers there.
func (c *change) moved(m wire.Node, from config.Node) bool {
	a, err := c.survey.Find(m)
	return slices.Contains(c.Add, m.Name) && err == nil && a.At.Address == m.Address && m.Address != from.Address
}
