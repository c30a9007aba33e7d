package status

import (
	"errors"
	"fmt"
	"slices"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/config"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A Report is the cluster's health. Its JSON is what `pcnode status` prints.
type Report struct {
	Nodes     []Node     `json:"nodes"`    // in the file's order
	InDoubt   uint32     `json:"in_doubt"` // the most that any node reports
	CanCommit bool       `json:"can_commit"`
	Resources []Resource `json:"resources"`
}

// A Node is up if it answers as a member of the cluster.
type Node struct {
	Name    string `json:"name"`
	Up      bool   `json:"up"`
	HTTP    string `json:"http,omitempty"`
	Address string `json:"address"`
	Reason  string `json:"reason,omitempty"` // why it is not up
}

// A Resource is what the nodes that are up found in their last sweeps of it.
type Resource struct {
	Name            string   `json:"name"`
	ReachableFrom   []string `json:"reachable_from"`
	UnreachableFrom []string `json:"unreachable_from"`
	ForeignBranches uint32   `json:"foreign_branches"` // the most that any node reports
}

// Up returns how many nodes are up.
func (r Report) Up() int {
	up := 0
	for _, n := range r.Nodes {
		if n.Up {
			up++
		}
	}
	return up
}

func judge(nodes []config.Node, answers []answer) Report {
	membership := bestAttended(answers)
	report := Report{Resources: []Resource{}}
	var counted, serving ballot.Set
	for i, a := range answers {
		n := Node{Name: nodes[i].Name, Address: nodes[i].Address}
		switch seat, err := a.seat(membership); {
		case err != nil:
			n.Reason = err.Error()
		case counted.Has(seat):
			n.Reason = fmt.Sprintf("this address leads to node %q, as another does", a.welcome.Node.Name)
		default:
			n.Up, counted = true, counted.With(seat)
			if a.welcome.Serving {
				serving = serving.With(seat)
			}
			report.include(n.Name, a.status)
		}
		report.Nodes = append(report.Nodes, n)
	}
	report.CanCommit = serving.IsMajority(len(membership.Nodes))
	return report
}

// bestAttended returns the membership that the most of its own stores answered for.
func bestAttended(answers []answer) wire.Membership {
	var best wire.Membership
	most := 0
	for _, candidate := range answers {
		var present ballot.Set
		for _, a := range answers {
			if seat, err := a.seat(candidate.welcome.Membership); err == nil {
				present = present.With(seat)
			}
		}
		if present.Len() > most {
			best, most = candidate.welcome.Membership, present.Len()
		}
	}
	return best
}

// seat returns which of m's acceptors gave the answer.
func (a answer) seat(m wire.Membership) (ballot.Acceptor, error) {
	own := a.welcome.Membership
	seat, member := own.Acceptor(a.welcome.Node.Store)
	switch {
	case a.err != nil:
		return 0, a.err
	case !member:
		return 0, errors.New("its store is not a member of the cluster")
	case own.Cluster != m.Cluster:
		return 0, fmt.Errorf("it belongs to cluster %v, not %v", own.Cluster, m.Cluster)
	case own.Epoch != m.Epoch:
		return 0, fmt.Errorf("it is in epoch %d, not %d", own.Epoch, m.Epoch)
	default:
		return seat, nil
	}
}

func (r *Report) include(node string, s wire.Status) {
	r.InDoubt = max(r.InDoubt, s.InDoubt)
	for _, swept := range s.Resources {
		i := slices.IndexFunc(r.Resources, func(known Resource) bool { return known.Name == swept.Name })
		if i < 0 {
			i = len(r.Resources)
			r.Resources = append(r.Resources, Resource{Name: swept.Name, ReachableFrom: []string{}, UnreachableFrom: []string{}})
		}
		resource := &r.Resources[i]
		resource.ForeignBranches = max(resource.ForeignBranches, swept.Foreign)
		if swept.Reachable {
			resource.ReachableFrom = append(resource.ReachableFrom, node)
		} else {
			resource.UnreachableFrom = append(resource.UnreachableFrom, node)
		}
	}
}
