// Package inspect answers an operator's questions: how the nodes are, what is in doubt
// and why, and what each acceptor holds of one transaction. It serves the command line
// and a node's own status page alike. All text in its results is fit for a terminal.
//
// Each operation starts with a poll, which sends one nodeinfo.Question to every member. The
// replies are then merged into an Overview or a Transaction. Only Resolve and Close ask the
// nodes to change anything.
package inspect

import (
	"context"
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/base/textutil"
	"github.com/paxoscommit/paxoscommit/internal/ops/nodeinfo"
	"github.com/paxoscommit/paxoscommit/internal/ops/status"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A Cluster is where to ask. It keeps no connection, and is safe for concurrent use.
type Cluster struct{ file *config.File }

// New returns the cluster of the given nodes, and of the members that they name.
func New(nodes []config.Node, keys *credential.Keyring) Cluster {
	return Cluster{&config.File{Nodes: nodes, Keys: keys}}
}

// A poll is the members' replies to one Question.
type poll struct {
	status.Survey
	asked   time.Time
	report  status.Report
	members []member // in the order of report.Nodes
}

// A member is one node's part of a poll.
type member struct {
	status.Node
	position ballot.Acceptor // in the membership; set only if it is up
	answer   *status.Answer  // nil unless it is up
	reply    *nodeinfo.Reply // nil unless it is up and has replied
}

// ask polls the members. It takes as long as the slowest of them, and at most two seconds.
func (c Cluster) ask(ctx context.Context, q nodeinfo.Question) poll {
	asked := time.Now()
	return c.pollOf(status.Inquire(ctx, c.file, status.Encode(q)), asked)
}

func (c Cluster) pollOf(s status.Survey, asked time.Time) poll {
	p := poll{Survey: s, asked: asked, report: s.Report(c.file)}
	for _, n := range p.report.Nodes {
		n.Reason = textutil.Printable(n.Reason)
		m := member{Node: n}
		if n.Up {
			position := slices.IndexFunc(s.Members.Nodes, func(w wire.Node) bool { return w.Name == n.Name })
			m.position = ballot.Acceptor(position)
			m.answer, _ = s.Find(s.Members.Nodes[position])
			m.reply = m.answer.Info
		}
		p.members = append(p.members, m)
	}
	return p
}

// replied returns the members that have replied.
func (p poll) replied() []member {
	return slices.DeleteFunc(slices.Clone(p.members), func(m member) bool { return m.reply == nil })
}

// majority reports whether most members have replied, and satisfy holds.
func (p poll) majority(holds func(member) bool) bool {
	var set ballot.Set
	for _, m := range p.replied() {
		if holds(m) {
			set = set.With(m.position)
		}
	}
	return set.IsMajority(len(p.members))
}

// now returns the cluster's time: the median of the nodes' clocks.
func (p poll) now() time.Time {
	var clocks []int64
	for _, m := range p.replied() {
		clocks = append(clocks, m.answer.Welcome.WallMs)
	}
	if len(clocks) == 0 {
		return time.Now()
	}
	slices.Sort(clocks)
	return time.UnixMilli(clocks[len(clocks)/2])
}
