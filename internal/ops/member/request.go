package member

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A Request names the nodes that are to come and to go. One that does both replaces
// one node, and if the names are the same, only its store.
type Request struct{ Add, Remove []string }

// Check reports what is wrong with the names.
func (r Request) Check() error {
	for _, names := range [][]string{r.Add, r.Remove} {
		for i, name := range names {
			if err := config.CheckName(name); err != nil {
				return err
			}
			if slices.ContainsFunc(names[:i], func(other string) bool { return strings.EqualFold(other, name) }) {
				return fmt.Errorf("%s is named twice", name)
			}
		}
	}
	if len(r.Add)+len(r.Remove) == 0 {
		return errors.New("name at least one node")
	}
	return nil
}

func (r Request) inPlace() bool { return len(r.Add) == 1 && slices.Equal(r.Add, r.Remove) }

func named(nodes []wire.Node, name string) (wire.Node, bool) {
	if i := slices.IndexFunc(nodes, func(n wire.Node) bool { return n.Name == name }); i >= 0 {
		return nodes[i], true
	}
	return wire.Node{}, false
}

func names(nodes []wire.Node) string {
	var all []string
	for _, n := range nodes {
		all = append(all, n.Name)
	}
	return strings.Join(all, ", ")
}

// A plan is what is left of a request in one epoch.
type plan struct {
	from    wire.Membership
	staying []wire.Node
	leaving []wire.Node
	coming  []string
}

func (r Request) plan(from wire.Membership) (plan, error) {
	p := plan{from: from}
	for _, n := range from.Nodes {
		if slices.Contains(r.Remove, n.Name) {
			p.leaving = append(p.leaving, n)
		} else {
			p.staying = append(p.staying, n)
		}
	}
	for _, name := range r.Add {
		if _, member := named(p.staying, name); !member {
			p.coming = append(p.coming, name)
		}
	}
	replacing := len(r.Add) > 0 && len(r.Remove) > 0
	size := len(p.staying) + len(p.coming)
	switch {
	case replacing && len(p.leaving) < len(p.coming):
		return p, fmt.Errorf("%s is not a member; the members are %s", r.Remove[0], names(from.Nodes))
	case replacing && len(p.leaving) > len(p.coming):
		return p, fmt.Errorf("%s is a member already, so it cannot take the place of %s", r.Add[0], r.Remove[0])
	case size < 1 || size > ballot.MaxAcceptors:
		return p, fmt.Errorf("a cluster has 1 to %d nodes, and this change would leave %d", ballot.MaxAcceptors, size)
	default:
		return p, nil
	}
}

// fulfilledBy reports whether m is what the request asks for, whoever brought that about.
func (r Request) fulfilledBy(m wire.Membership, p plan) bool {
	for _, name := range r.Add {
		if _, member := named(m.Nodes, name); !member {
			return false
		}
	}
	// When a node is replaced in place its name stays, and only its old store must be gone.
	mustGo := func(n wire.Node) bool {
		return slices.Contains(r.Remove, n.Name) && (!r.inPlace() || n.Store == p.leaving[0].Store)
	}
	return !slices.ContainsFunc(m.Nodes, mustGo)
}
