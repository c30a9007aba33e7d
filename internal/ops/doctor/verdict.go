package doctor

import (
	"fmt"
	"slices"
	"strings"

	"github.com/paxoscommit/paxoscommit/internal/ops/nodeinfo"
	"github.com/paxoscommit/paxoscommit/internal/ops/status"
	"github.com/paxoscommit/paxoscommit/internal/resource/setup"
)

// These checks report the judgement of package status, which `pcnode status` shows too.

func (d *diagnosis) checkMajority() {
	s := d.overview.Status
	about := d.about("majority", theCluster)
	up := fmt.Sprintf("%d of %d nodes are up", s.Up(), len(s.Nodes))
	switch s.Obstacle {
	case status.NoCluster:
		about.fail(s.Reason, "for a new cluster, take join = true out of the file of "+strings.Join(s.Joiners(), ", ")+
			", or drop PCNODE_JOIN or --join, and restart; if the cluster exists, keep the setting and start the members that still have their stores")
	case status.NoMajority:
		if s.Misconfigured {
			about.fail("no majority can be reached, because of a mistake in the configuration", "fix the failures of the nodes; waiting will not help")
			return
		}
		about.fail(up+", and no majority is seen to take votes: without one, nothing commits and prepared branches keep their locks",
			"bring nodes back with their stores; finish no branch by hand, which can split its transaction")
	case status.NodesRefuse:
		about.fail(up+", but nothing new commits, since "+s.Reason, "fix the failures of those nodes; transactions that have voted are still finished")
	default:
		// Whether a transaction would commit also depends on its resources, which have their own check.
		about.okIfNoFinding(up + ", and a majority takes new transactions")
	}
}

// checkBlockedResources reports a resource that takes no transaction, unless the check of
// resources finds the same cause.
func (d *diagnosis) checkBlockedResources() {
	for _, r := range d.overview.Status.Resources {
		if r.Blocked() && !r.StoresDiffer && !d.explained(r) {
			d.about("resource", r.Name).fail("it cannot take a transaction: "+r.Reason, r.Fix)
		}
	}
}

// explained reports whether a node's health check says why the resource is blocked.
func (d *diagnosis) explained(r status.Resource) bool {
	return slices.ContainsFunc(d.nodes, func(m machine) bool {
		removed := slices.ContainsFunc(m.Retiring, func(old nodeinfo.Retiring) bool { return old.Resource == r.Name && old.Removed })
		e := m.Resources[r.Name]
		unreachable := len(r.ReachableFrom) == 0 && e.Store == 0 && len(e.Faults) > 0
		return removed || unreachable || slices.ContainsFunc(e.Faults, func(f setup.Fault) bool { return f.What == r.Reason })
	})
}
