package status

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/internal/base/textutil"
	"github.com/paxoscommit/paxoscommit/internal/ops/nodeinfo"
	"github.com/paxoscommit/paxoscommit/wire"
)

// This file judges whether a transaction that began now would commit. `pcnode status`, doctor
// and the status page all show this one judgement.

// An Obstacle is why a cluster cannot commit. The zero Obstacle is none.
type Obstacle int

// The obstacles.
const (
	NoMajority  Obstacle = iota + 1 // too few nodes are up and take votes
	NoCluster                       // no node belongs to a cluster, and some will not form one
	NodesRefuse                     // a majority takes votes, but not those of new transactions
	NoResource                      // every resource answers that it cannot take a transaction
)

// Takes reports whether the node would vote in a new transaction.
func (n Node) Takes() bool { return n.Up && !n.WaitingForMajority && n.Refusing == "" }

// Blocked reports whether the resource is known to take no transaction.
func (r Resource) Blocked() bool { return r.CanCommit != nil && !*r.CanCommit }

// Joiners returns the nodes that belong to no cluster, and are set only to join one.
func (r Report) Joiners() (names []string) {
	for _, n := range r.Nodes {
		if n.Reason == nodeinfo.OnlyJoins {
			names = append(names, n.Name)
		}
	}
	return names
}

// Verdict is the judgement as a sentence, without its full stop.
func (r Report) Verdict() string {
	var blocked []string
	for _, resource := range r.Resources {
		if resource.Blocked() {
			blocked = append(blocked, resource.Name)
		}
	}
	switch {
	case r.Obstacle == NoMajority:
		return "The cluster cannot commit without a majority"
	case !r.CanCommit:
		return "The cluster cannot commit: " + r.Reason
	case len(blocked) == 0:
		return "The cluster can commit"
	default:
		return "The cluster can commit, but not in " + strings.Join(blocked, ", ")
	}
}

// judge sets the verdict, once the nodes and the resources have been judged.
//
// A resource that is out of order stops only its own transactions, so the cluster can commit
// while any other might take one. That includes one that the nodes cannot reach, since
// applications may.
func (r *Report) judge(hasMajority bool) {
	taking := 0
	for _, n := range r.Nodes {
		if n.Takes() {
			taking++
		}
	}
	mightTake := func(resource Resource) bool { return !resource.refuses }
	switch joiners := r.Joiners(); {
	case r.Epoch == 0 && len(joiners) > 0:
		r.Obstacle = NoCluster
		r.Reason = "no cluster has been found, and " + strings.Join(joiners, ", ") + " will not form one because of join = true"
	case !hasMajority:
		r.Obstacle = NoMajority
		r.Reason = "no majority of the nodes is up and takes votes"
	case 2*taking <= len(r.Nodes):
		r.Obstacle = NodesRefuse
		r.Reason = "no majority takes new transactions (" + r.refusals() + ")"
	case len(r.Resources) > 0 && !slices.ContainsFunc(r.Resources, mightTake):
		r.Obstacle = NoResource
		r.Reason = fmt.Sprintf("no resource can take a transaction (%s: %s)", r.Resources[0].Name, r.Resources[0].Reason)
	}
	r.CanCommit = r.Obstacle == 0
}

// refusals says why each node takes no new transaction, and gives each cause once.
func (r Report) refusals() string {
	var causes []string
	nodes := map[string][]string{}
	for _, n := range r.Nodes {
		if n.Takes() {
			continue
		}
		cause := "down"
		if n.Up {
			cause = cmp.Or(n.Refusing, "waiting to hear from a majority")
		}
		if nodes[cause] == nil {
			causes = append(causes, cause)
		}
		nodes[cause] = append(nodes[cause], n.Name)
	}
	for i, cause := range causes {
		causes[i] = strings.Join(nodes[cause], ", ") + ": " + cause
	}
	return strings.Join(causes, "; ")
}

// A refusal is why a node takes no new transactions, and what to do about it.
type refusal struct{ why, fix string }

// refusal is zero if the node, which is up, would take a new transaction once it serves.
func (s Survey) refusal(a *Answer) refusal {
	var info nodeinfo.Reply // an earlier version, or a node that was not asked, has only its Status
	if a.Info != nil {
		info = *a.Info
	}
	pace := s.timekeeper()
	switch why := cmp.Or(a.Status.Refusing, info.Capacity.Refusing); {
	case why == wire.RefusedDisk:
		return refusal{why.String(), "free space on the disk of its data_dir, or enlarge it"}
	case why != 0:
		return refusal{why.String(), "see what its open transactions wait for, with `pcnode tx list`"}
	case info.Disk.Failed():
		return refusal{
			"its disk does not complete a write: " + textutil.Printable(info.Disk.Fault.What),
			"look for errors of the disk in that machine's kernel log",
		}
	case info.Capacity.ClusterMs != 0 && pace.WallMs > info.Capacity.ClusterMs+limit.Lead.Milliseconds():
		return refusal{
			fmt.Sprintf("the clock of %s is over %.0f hours ahead of the cluster's time", pace.Node.Name, limit.Lead.Hours()),
			"correct that clock, or bring back the nodes that are down",
		}
	default:
		return refusal{}
	}
}

// timekeeper returns the Welcome of the member by whose clock an application that connected now
// would start its transactions: the later median, as in package clustertime. Some member must be up.
func (s Survey) timekeeper() wire.Welcome {
	var up []wire.Welcome
	for _, m := range s.Members.Nodes {
		if a, err := s.Find(m); err == nil {
			up = append(up, a.Welcome)
		}
	}
	slices.SortFunc(up, func(a, b wire.Welcome) int { return cmp.Compare(a.WallMs, b.WallMs) })
	return up[len(up)/2]
}

// judge takes the last sweep of the resource by each node that has described one. It needs the
// word of only one node, because what stops a transaction in a database shows from all that
// reach it, while a fault that one alone meets lies in that node's URL or network.
func (r *Resource) judge(sweeps map[string]nodeinfo.Sweep) {
	database, agreed := r.usualDatabase()
	if !agreed {
		r.block("the nodes do not agree on which database it is", "make the URL lead to one database in every file", true)
		return
	}
	witnesses := slices.DeleteFunc(slices.Clone(r.ReachableFrom), func(node string) bool { return r.Stores[node] != database })
	reached := len(witnesses) > 0
	if !reached {
		witnesses = r.UnreachableFrom
	}
	var failed *nodeinfo.Probe
	var cause string
	for _, node := range witnesses {
		s := sweeps[node]
		if reached && s.Probe.Passed() {
			r.CanCommit = new(true)
			return
		}
		if s.Probe.Failed() && (failed == nil || !failed.Answered) {
			failed = s.Probe
		}
		cause = cmp.Or(cause, s.Error)
	}
	const fix = "see that the server runs and can be reached from the nodes, and that their URLs are right"
	switch {
	case failed != nil && failed.Answered:
		r.block(failed.Fault.What, failed.Fault.Fix, true)
	case failed != nil:
		r.block(cmp.Or(cause, failed.Fault.What), fix, false)
	case !reached:
		r.block(cmp.Or(cause, "no node has listed it"), fix, false)
	}
}

func (r *Resource) block(reason, fix string, refuses bool) {
	r.CanCommit = new(false)
	r.Reason, r.Fix, r.refuses = textutil.Printable(reason), fix, refuses
}

// usualDatabase returns the database that most of the nodes find, of those that have found any.
// The SDK refuses a branch in any other.
func (r *Resource) usualDatabase() (database string, agreed bool) {
	finders := map[string]int{}
	for _, found := range r.Stores {
		finders[found]++
		if 2*finders[found] > len(r.Stores) {
			return found, true
		}
	}
	return "", len(r.Stores) == 0
}
