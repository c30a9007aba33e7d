package status

import (
	"cmp"
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/ops/nodeinfo"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A Report is the cluster's health. Its JSON is what `pcnode status` prints.
type Report struct {
	Nodes     []Node     `json:"nodes"`    // the members, in the file's order; the file's nodes if none answers
	InDoubt   uint32     `json:"in_doubt"` // the most that any node reports
	CanCommit bool       `json:"can_commit"`
	Reason    string     `json:"reason,omitempty"` // why it cannot
	Obstacle  Obstacle   `json:"-"`
	Resources []Resource `json:"resources"`
	// Misconfigured says that the obstacle will last until somebody changes a file or a setting.
	Misconfigured bool `json:"-"`

	Epoch     wire.Epoch  `json:"epoch"`    // zero if no node answers
	Changing  bool        `json:"changing"` // no majority is seen to hold the earlier epochs' records
	Outsiders []NonMember `json:"outsiders,omitempty"`

	// Transactions with a deadline before this are forgotten. The lag is how far that is
	// behind what the retention allows, in whole seconds.
	ForgottenBefore *time.Time `json:"forgotten_before,omitempty"`
	ForgettingLag   int64      `json:"forgetting_lag_seconds"`
}

// A Node is up if it answers as a member of the cluster.
type Node struct {
	Name    string `json:"name"`
	Up      bool   `json:"up"`
	HTTP    string `json:"http,omitempty"`
	Address string `json:"address"`
	Reason  string `json:"reason,omitempty"` // why it is not up
	Store   string `json:"store,omitempty"`
	// ListedAs is the name under which its address is listed, if that is not its own.
	ListedAs string `json:"-"`
	// Misconfigured says that it is down because its address or the credentials are wrong.
	Misconfigured bool `json:"-"`

	Copying            bool   `json:"copying,omitempty"`
	WaitingForMajority bool   `json:"waiting_for_majority,omitempty"`
	Refusing           string `json:"refusing,omitempty"` // why it takes no new transactions
	Fix                string `json:"-"`                  // what to do about that
}

// A NonMember is listed in the file, or was found at a member's address, and is no member.
type NonMember struct {
	Name    string `json:"name"`
	Address string `json:"address"`
	State   string `json:"state"`
}

// The states of a NonMember.
const (
	Waiting = "waiting"
	Removed = "removed" // and still running
	Absent  = "absent"
)

// A Resource is what the nodes that are up found in their last sweeps of it.
type Resource struct {
	Name string `json:"name"`
	// CanCommit says whether it would take a transaction. It is nil if no node can tell.
	CanCommit *bool  `json:"can_commit,omitempty"`
	Reason    string `json:"reason,omitempty"` // why it would not
	Fix       string `json:"-"`                // what to do about that
	refuses   bool   // the reason is what it has answered, and not a failure to reach it

	ReachableFrom   []string `json:"reachable_from"`
	UnreachableFrom []string `json:"unreachable_from"`
	ForeignBranches uint32   `json:"foreign_branches"` // the most that any node reports
	DamagedBranches uint32   `json:"damaged_branches"` // likewise
	HeldBranches    uint32   `json:"held_branches"`    // likewise; they wait for an operator

	Stores       map[string]string `json:"stores,omitempty"` // the database that each node finds
	StoresDiffer bool              `json:"stores_differ"`
}

// Unreached reports whether some node cannot list it.
func (r Resource) Unreached() bool { return len(r.UnreachableFrom) > 0 }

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

// State describes the node in words.
func (n Node) State() string {
	if !n.Up {
		return "down: " + n.Reason
	}
	state := "up"
	if n.WaitingForMajority {
		state += "; waiting to hear from a majority"
	}
	if n.Copying {
		state += "; copying the records of earlier epochs"
	}
	if n.Refusing != "" {
		state += "; takes no new transactions: " + n.Refusing
	}
	return state
}

// Report judges the survey. f gives the order of the nodes, and the scheme of their URLs.
func (s Survey) Report(f *config.File) Report {
	r := Report{Resources: []Resource{}, Epoch: s.Members.Epoch, Changing: s.Members.Epoch > 1 && !s.Ended()}
	members := slices.Clone(s.Members.Nodes)
	position := func(m wire.Node) uint {
		// The conversion turns -1 into the greatest value, so a member that is not listed comes last.
		return uint(slices.IndexFunc(f.Nodes, func(n config.Node) bool { return n.Name == m.Name }))
	}
	slices.SortStableFunc(members, func(a, b wire.Node) int { return cmp.Compare(position(a), position(b)) })
	sweeps := sweepsByResource{}
	var watermarkMs int64
	var horizonsMs []int64
	for _, m := range members {
		a, err := s.Find(m)
		n := Node{Name: m.Name, Up: err == nil, HTTP: f.URL(a.At), Address: a.At.Address, Store: m.Store.String()}
		if n.Up {
			if a.At.Name != m.Name {
				n.ListedAs = a.At.Name
			}
			n.Copying = !s.caughtUp(a)
			n.WaitingForMajority = !a.Welcome.Serving
			refusal := s.refusal(a)
			n.Refusing, n.Fix = refusal.why, refusal.fix
			r.include(n.Name, a.Status)
			sweeps.add(n.Name, a.Info)
			watermarkMs = max(watermarkMs, a.Status.FloorMs)
			horizonsMs = append(horizonsMs, a.Status.HorizonMs)
		} else {
			n.Reason, n.Misconfigured = err.Error(), isMistake(a.Err)
		}
		r.Nodes = append(r.Nodes, n)
	}
	if watermarkMs > 0 {
		r.ForgottenBefore = new(time.UnixMilli(watermarkMs).UTC())
		r.ForgettingLag = max(slices.Min(horizonsMs)-watermarkMs, 0) / 1000
	}
	for _, a := range s.Answers {
		if len(members) == 0 {
			r.Nodes = append(r.Nodes, Node{Name: a.At.Name, HTTP: f.URL(a.At), Address: a.At.Address, Reason: a.reason()})
		} else if state := s.outsider(a); state != "" {
			r.Outsiders = append(r.Outsiders, NonMember{a.At.Name, a.At.Address, state})
		}
	}
	for i := range r.Resources {
		r.Resources[i].judge(sweeps[r.Resources[i].Name])
	}
	r.judge(s.HasMajority())
	r.Misconfigured = s.Misconfigured() || r.noResourceIsSetUp()
	return r
}

// sweepsByResource holds what the nodes have replied of each resource, by its name and then the node's.
type sweepsByResource map[string]map[string]nodeinfo.Sweep

func (all sweepsByResource) add(node string, reply *nodeinfo.Reply) {
	if reply == nil {
		return
	}
	for _, s := range reply.Sweeps {
		if all[s.Resource] == nil {
			all[s.Resource] = map[string]nodeinfo.Sweep{}
		}
		all[s.Resource][node] = s
	}
}

func (a *Answer) reason() string {
	if a.Err == nil {
		return "it knows of no cluster"
	}
	return a.Err.Error()
}

// outsider returns the state of a NonMember, or "" if the answer stands for a member.
func (s Survey) outsider(a *Answer) (state string) {
	ours := a.Err == nil && a.Welcome.Membership.Cluster == s.Members.Cluster
	_, member := s.Members.Acceptor(a.Welcome.Node.Store)
	switch {
	case ours && !member && a.Status.Fresh:
		return Waiting
	case ours && !member:
		return Removed
	case !slices.ContainsFunc(s.Members.Nodes, func(m wire.Node) bool { return m.Name == a.At.Name }):
		return Absent
	default:
		return ""
	}
}

func (r *Report) include(node string, s wire.Status) {
	r.InDoubt = max(r.InDoubt, s.InDoubt)
	for _, swept := range s.Resources {
		i := slices.IndexFunc(r.Resources, func(known Resource) bool { return known.Name == swept.Name })
		if i < 0 {
			i = len(r.Resources)
			r.Resources = append(r.Resources, Resource{Name: swept.Name, ReachableFrom: []string{}, UnreachableFrom: []string{}, Stores: map[string]string{}})
		}
		r.Resources[i].include(node, swept)
	}
}

func (r *Resource) include(node string, swept wire.ResourceStatus) {
	r.ForeignBranches = max(r.ForeignBranches, swept.Foreign)
	r.DamagedBranches = max(r.DamagedBranches, swept.Damaged)
	r.HeldBranches = max(r.HeldBranches, swept.Held)
	if swept.Reachable {
		r.ReachableFrom = append(r.ReachableFrom, node)
	} else {
		r.UnreachableFrom = append(r.UnreachableFrom, node)
	}
	if swept.Store == 0 {
		return
	}
	r.Stores[node] = swept.Store.String()
	for _, other := range r.Stores {
		r.StoresDiffer = r.StoresDiffer || other != r.Stores[node]
	}
}
