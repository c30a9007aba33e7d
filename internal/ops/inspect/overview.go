package inspect

import (
	"context"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/textutil"
	"github.com/paxoscommit/paxoscommit/internal/ops/nodeinfo"
	"github.com/paxoscommit/paxoscommit/internal/ops/status"
	"github.com/paxoscommit/paxoscommit/internal/ops/telemetry"
	"github.com/paxoscommit/paxoscommit/wire"
)

// MaxDoubts is the most transactions in doubt that an Overview can describe.
const MaxDoubts = nodeinfo.MaxDoubts

// An Overview is the cluster at one moment.
type Overview struct {
	Epoch       wire.Epoch `json:"epoch"`
	CanCommit   bool       `json:"can_commit"`
	HasMajority bool       `json:"has_majority"` // as in status.Survey
	Verdict     string     `json:"verdict"`
	Nodes       []Node     `json:"nodes"`
	Resources   []Resource `json:"resources"`
	Doubts      Doubts     `json:"doubts"`

	// Status is what `pcnode status` would report.
	Status status.Report `json:"-"`
}

// A Node is a member. What this adds to its status is zero unless it is up.
type Node struct {
	status.Node
	Version string            `json:"version,omitempty"`
	Totals  *telemetry.Totals `json:"totals,omitempty"`
	// Its clock is ahead of the asker's by ClockAhead, give or take ClockError.
	ClockAhead time.Duration `json:"-"`
	ClockError time.Duration `json:"-"`
}

// A Resource is what the nodes that are up have last found in it.
type Resource struct {
	status.Resource
	Errors       map[string]string `json:"errors"`        // by node: why it cannot list the resource
	FinishErrors map[string]string `json:"finish_errors"` // by node: why it cannot finish a branch
}

// Overview describes up to so many of the oldest transactions in doubt, from 1 to
// MaxDoubts. It waits for the nodes to probe their disks and resources, for at most three seconds.
func (c Cluster) Overview(ctx context.Context, doubts int) Overview {
	return c.probe(ctx, askFor(doubts), nodeinfo.ProbePause)
}

// Watch is Overview for a caller that asks every second. It takes the results of the probes that
// earlier calls have started, and waits only if there are none.
func (c Cluster) Watch(ctx context.Context, doubts int) Overview {
	return c.probe(ctx, askFor(doubts), nodeinfo.ProbeLife)
}

func (c Cluster) probe(ctx context.Context, q nodeinfo.Question, maxAge time.Duration) Overview {
	asked := time.Now()
	return c.pollOf(status.Probe(ctx, c.file, q, maxAge), asked).overview(q.Doubts)
}

// Glance is Overview with no probes. It costs each node a connection, and touches no resource.
func (c Cluster) Glance(ctx context.Context, doubts int) Overview {
	q := askFor(doubts)
	return c.ask(ctx, q).overview(q.Doubts)
}

func askFor(doubts int) nodeinfo.Question {
	return nodeinfo.Question{Doubts: min(max(doubts, 1), MaxDoubts)}
}

func (p poll) overview(doubts int) Overview {
	o := Overview{
		Epoch: p.report.Epoch, CanCommit: p.report.CanCommit, HasMajority: p.HasMajority(), Verdict: p.report.Verdict(),
		Resources: []Resource{}, Doubts: p.doubts(doubts), Status: p.report,
	}
	for _, m := range p.members {
		o.Nodes = append(o.Nodes, m.describe())
	}
	for _, r := range p.report.Resources {
		resource := Resource{r, map[string]string{}, map[string]string{}}
		for node, s := range p.sweeps(r.Name) {
			if !s.Listed {
				resource.Errors[node] = listError(s)
			} else if s.FinishError != "" {
				resource.FinishErrors[node] = textutil.Printable(s.FinishError)
			}
		}
		o.Resources = append(o.Resources, resource)
	}
	return o
}

func (m member) describe() Node {
	n := Node{Node: m.Node}
	if m.reply != nil {
		n.Version = textutil.Printable(m.reply.Version)
		n.Totals = &m.reply.Totals
		// The node read its clock, to the millisecond, at some point of the round trip. Taking
		// the middle makes the error at most half of the trip.
		half := m.answer.Replied.Sub(m.answer.Asked) / 2
		n.ClockAhead = time.UnixMilli(m.reply.WallMs).Sub(m.answer.Asked.Add(half))
		n.ClockError = half + time.Millisecond
	}
	return n
}
