package node

import (
	"encoding/json"
	"slices"
	"sync/atomic"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/internal/base/textutil"
	"github.com/paxoscommit/paxoscommit/internal/base/version"
	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/internal/ops/nodeinfo"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	maxQuestion = 1 << 10
	// maxReply leaves room to spare in a wire.Aside.
	maxReply = 700 << 10
	// Questions get one part in inquiryShare of the loop's time, and may be inquiryCredit
	// ahead of that. Any more go unanswered.
	inquiryShare  = 4
	inquiryCredit = 2 * time.Second
)

// inquiries is the state of operators' questions. It belongs to the loop.
type inquiries struct {
	paidAt time.Time // when the time spent so far is within its share

	patients  []*link // they wait for the next checkup
	examining bool
	probing   atomic.Bool // the disk; any goroutine may use it
}

// A track is what operators are told of a resource. It belongs to the loop.
type track struct {
	listErr  error
	listing  rm.Listing // the last that succeeded
	listedAt time.Time  // when that began

	finishErr error
	stuck     wire.XID // the branch that finishErr is about
}

func (t *track) listed(began time.Time, l rm.Listing) {
	t.listErr, t.listing, t.listedAt = nil, l, began
	if t.finishErr != nil && !slices.Contains(l.Branches, t.stuck) {
		t.finishErr = nil
	}
}

// onInspect replies at once. An asker waits for the round's Status before it believes that.
func (n *node) onInspect(l *link, body []byte) {
	var q nodeinfo.Question
	began := time.Now()
	if n.replica == nil || len(body) > maxQuestion || n.inquiries.paidAt.Sub(began) > inquiryCredit || json.Unmarshal(body, &q) != nil {
		return
	}
	reply := n.reply(q)
	encoded, err := json.Marshal(reply)
	for len(encoded) > maxReply && len(reply.Doubts) > 0 {
		reply.Doubts = reply.Doubts[:len(reply.Doubts)/2]
		encoded, err = json.Marshal(reply)
	}
	if err == nil && len(encoded) <= maxReply {
		l.conn.Send(wire.Aside{Topic: nodeinfo.TopicInspect, Body: encoded})
	}
	if n.inquiries.paidAt.Before(began) {
		n.inquiries.paidAt = began
	}
	n.inquiries.paidAt = n.inquiries.paidAt.Add(min(inquiryShare*time.Since(began), inquiryCredit/2))
}

func (n *node) reply(q nodeinfo.Question) nodeinfo.Reply {
	reply := nodeinfo.Reply{Version: version.String(), WallMs: n.wallMs(time.Now()), Totals: n.totals()}
	for _, r := range n.resources {
		reply.Sweeps = append(reply.Sweeps, r.track.describe(r.name, q.Tx))
	}
	if q.Tx != nil && n.state.Members.Cluster == q.Tx.Cluster {
		reply.TxState = new(n.replica.TxState(*q.Tx))
	}
	if q.Doubts > 0 {
		doubts := n.replica.Doubts()
		slices.SortFunc(doubts, nodeinfo.OldestFirst)
		reply.InDoubt = len(doubts)
		for _, d := range doubts[:min(len(doubts), q.Doubts, nodeinfo.MaxDoubts)] {
			reply.Doubts = append(reply.Doubts, n.describeDoubt(d))
		}
	}
	return reply
}

// describeDoubt also knows the outcome of a transaction that has left memory.
func (n *node) describeDoubt(d replica.Doubt) nodeinfo.Doubt {
	dossier := n.replica.TxState(d.Tx)
	report := dossier.Report
	d.Outcome = report.Decision.Outcome
	finished := func(m wire.Member) bool { return slices.Contains(report.Finished, m.Branch) }
	return nodeinfo.Doubt{
		Doubt: d, Forgotten: dossier.Forgotten, Recovering: dossier.Recovering,
		Unfinished: slices.DeleteFunc(slices.Clone(report.Decision.Roster), finished),
	}
}

func (t *track) describe(name string, tx *wire.TxID) nodeinfo.Sweep {
	s := nodeinfo.Sweep{Resource: name, Error: errorText(t.listErr), FinishError: errorText(t.finishErr)}
	if t.listedAt.IsZero() {
		return s
	}
	s.Listed, s.Database, s.Complete, s.Age = t.listErr == nil, t.listing.Store, t.listing.Complete, time.Since(t.listedAt)
	for _, xid := range t.listing.Branches {
		if tx != nil && xid.Tx == *tx && len(s.Prepared) < limit.Instances {
			s.Prepared = append(s.Prepared, xid.Branch)
		}
	}
	return s
}

// errorText relies on every kind of resource to keep its URL's password out of its errors.
func errorText(err error) string {
	if err == nil {
		return ""
	}
	return textutil.Printable(err.Error())
}
