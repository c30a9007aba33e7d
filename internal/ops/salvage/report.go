package salvage

import (
	"cmp"
	"slices"

	"github.com/paxoscommit/paxoscommit/internal/base/textutil"
	"github.com/paxoscommit/paxoscommit/internal/core/salvage"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A Report is what a run has found and done. All text in it is fit for a terminal.
type Report struct {
	// Cluster is empty if no node has answered. The transactions are then those of any cluster.
	Cluster      string        `json:"cluster"`
	Applied      bool          `json:"applied"`
	Nodes        []Node        `json:"nodes"`
	Resources    []Resource    `json:"resources"`
	Transactions []Transaction `json:"transactions"`
}

// A Node is a member, or another node that was asked.
type Node struct {
	Name     string `json:"name"`
	Answered bool   `json:"answered"`
	Error    string `json:"error,omitempty"` // why it has not answered, or not in full
}

// A Resource is one of the file's.
type Resource struct {
	Name     string `json:"name"`
	Prepared int    `json:"prepared"`        // the cluster's branches, before any were finished
	Foreign  int    `json:"foreign"`         // those of other clusters, which are left alone
	Error    string `json:"error,omitempty"` // why its branches, or some of them, are not known
}

// A Verdict says what to do with a transaction.
type Verdict string

// The verdicts.
const (
	Commit     Verdict = "commit"
	RollBack   Verdict = "roll_back"
	CannotTell Verdict = "cannot_tell"
)

var verdicts = map[wire.Outcome]Verdict{wire.Committed: Commit, wire.Aborted: RollBack, wire.Undecided: CannotTell}

// A Transaction is one that has a branch that is or may be prepared, or that is damaged.
type Transaction struct {
	ID           string   `json:"id"`
	Verdict      Verdict  `json:"verdict"`
	Contradicted bool     `json:"contradicted,omitempty"`
	Evidence     []string `json:"evidence"`
	Branches     []Branch `json:"branches"`
}

// A Branch is one that is prepared, or is on the roster.
type Branch struct {
	XID      string        `json:"xid"`
	Resource string        `json:"resource"`
	State    salvage.State `json:"state"`
	// Action is what the branch was proved to need when it was found prepared. It differs from the
	// transaction's verdict for a branch that is not on the roster.
	Action   Verdict `json:"action,omitempty"`
	Finished bool    `json:"finished,omitempty"` // by this run
	Error    string  `json:"error,omitempty"`    // why it was not

	xid   wire.XID
	order wire.Outcome
}

// Outcome returns the outcome that Action gives the branch.
func (b Branch) Outcome() wire.Outcome { return b.order }

func newReport(c *cluster, all databases, judged []salvage.Verdict) Report {
	r := Report{Nodes: c.describeNodes(), Resources: []Resource{}, Transactions: []Transaction{}}
	if c.identified() {
		r.Cluster = c.survey.Members.Cluster.String()
	}
	for _, db := range all {
		r.Resources = append(r.Resources, db.describe())
	}
	for _, name := range c.resourceNames(judged) {
		if !slices.ContainsFunc(r.Resources, func(listed Resource) bool { return listed.Name == name }) {
			r.Resources = append(r.Resources, Resource{Name: name, Error: "the file has no URL for it"})
		}
	}
	for _, v := range judged {
		r.Transactions = append(r.Transactions, describeTransaction(v))
	}
	return r
}

// resourceNames returns the resources that the survivors have, and those that the rosters name.
func (c *cluster) resourceNames(judged []salvage.Verdict) (names []string) {
	for _, s := range c.survivors {
		for _, r := range s.Welcome.Resources {
			names = append(names, textutil.Printable(r.Name))
		}
	}
	for _, v := range judged {
		for _, b := range v.Branches {
			names = append(names, textutil.Printable(b.Resource))
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

func (c *cluster) describeNodes() (nodes []Node) {
	for _, m := range c.survey.Members.Nodes {
		if c.survivor(m.Store) == nil {
			_, why := c.survey.Find(m)
			nodes = append(nodes, Node{Name: textutil.Printable(m.Name), Error: errorText(why)})
		}
	}
	for _, s := range c.survivors {
		nodes = append(nodes, Node{Name: textutil.Printable(s.Welcome.Node.Name), Answered: true, Error: errorText(s.err)})
	}
	if !c.identified() {
		for _, a := range c.survey.Answers {
			nodes = append(nodes, Node{Name: a.At.Name, Error: errorText(a.Err)})
		}
	}
	slices.SortStableFunc(nodes, func(a, b Node) int { return cmp.Compare(a.Name, b.Name) })
	return nodes
}

func (db *database) describe() Resource {
	if db.err != nil {
		return Resource{Name: db.Resource, Error: errorText(db.err)}
	}
	r := Resource{Name: db.Resource, Prepared: len(db.Listing.Branches), Foreign: db.foreign}
	if !db.Listing.Complete {
		r.Error = "it holds more prepared branches than it can list at once"
	}
	return r
}

func describeTransaction(v salvage.Verdict) Transaction {
	t := Transaction{ID: v.Tx.String(), Verdict: verdicts[v.Outcome], Contradicted: v.Contradicted, Branches: []Branch{}}
	for _, line := range v.Evidence {
		t.Evidence = append(t.Evidence, textutil.Printable(line))
	}
	for _, b := range v.Branches {
		branch := Branch{XID: b.XID.String(), Resource: textutil.Printable(b.Resource), State: b.State, xid: b.XID, order: b.Order}
		if b.Order != wire.Undecided {
			branch.Action = verdicts[b.Order]
		}
		t.Branches = append(t.Branches, branch)
	}
	return t
}

// Damaged reports whether the evidence contradicts itself, or a database has lost a branch of the commit.
func (t Transaction) Damaged() bool {
	return t.Contradicted || slices.ContainsFunc(t.Branches, func(b Branch) bool { return b.State == salvage.Lost })
}

// Failed reports whether a transaction is damaged, or a branch that was to be finished is still prepared.
func (r Report) Failed() bool {
	left := func(b Branch) bool { return r.Applied && b.Action != "" && b.State == salvage.Prepared }
	return slices.ContainsFunc(r.Transactions, func(t Transaction) bool { return t.Damaged() || slices.ContainsFunc(t.Branches, left) })
}

// Unknown reports whether a branch may be prepared for which nothing is proved, or which was not seen.
func (r Report) Unknown() bool {
	unproved := func(b Branch) bool {
		return b.State == salvage.Unknown || (b.State == salvage.Prepared && b.Action == "")
	}
	return slices.ContainsFunc(r.Resources, func(r Resource) bool { return r.Error != "" }) ||
		slices.ContainsFunc(r.Transactions, func(t Transaction) bool { return slices.ContainsFunc(t.Branches, unproved) })
}
