package inspect

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/textutil"
	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/internal/ops/nodeinfo"
	"github.com/paxoscommit/paxoscommit/wire"
)

// An Outcome is how a transaction has ended, as far as that is established.
type Outcome string

// The outcomes.
const (
	Committed Outcome = "committed"
	Aborted   Outcome = "aborted"
	Forgotten Outcome = "forgotten" // it may have committed
	Pending   Outcome = "pending"   // a majority has answered, and it is not known to be decided
	Unknown   Outcome = "unknown"   // no majority has answered
)

// Final reports whether no recovery could tell more.
func (o Outcome) Final() bool { return o != Pending && o != Unknown }

func outcomeOf(decided wire.Outcome, forgotten, majority bool) Outcome {
	switch {
	case decided == wire.Committed:
		return Committed
	case decided == wire.Aborted:
		return Aborted
	case forgotten:
		return Forgotten
	case majority:
		return Pending
	default:
		return Unknown
	}
}

// Doubts is what the nodes have in doubt between them.
type Doubts struct {
	// Total is a lower bound if it is more than Transactions holds.
	Total        int     `json:"in_doubt"`
	Transactions []Doubt `json:"transactions"` // the oldest first
	// Unless it is Complete more may be in doubt, and Gaps says why.
	Complete bool     `json:"complete"`
	Gaps     []string `json:"gaps"`
}

// A Doubt is a transaction that is left to the nodes and not finished, or has a branch
// that has been prepared for over a second.
type Doubt struct {
	ID        string    `json:"id"`
	Outcome   Outcome   `json:"outcome"`
	AgeMs     int64     `json:"age_ms"` // the longest that a running node has seen it so
	Began     time.Time `json:"began"`
	Deadline  time.Time `json:"deadline"`
	Resources []string  `json:"resources"` // those that hold a branch, or are yet to commit one
	WaitsFor  []string  `json:"waits_for"` // in words
	Cases     []Case    `json:"cases,omitempty"`
}

// A Case is a branch that needs an operator.
type Case struct {
	Resource string `json:"resource"`
	Kind     string `json:"kind"` // "held", "lost" or "unproven"
}

// describeCases names each case once, however many nodes report it.
func describeCases(cases []replica.Case) (described []Case) {
	for _, c := range cases {
		if d := (Case{textutil.Printable(c.Resource), c.Kind.String()}); !slices.Contains(described, d) {
			described = append(described, d)
		}
	}
	return described
}

func (p poll) doubts(limit int) Doubts {
	all := Doubts{Transactions: []Doubt{}, Gaps: p.gaps()}
	merged := map[wire.TxID]nodeinfo.Doubt{}
	for _, m := range p.replied() {
		count := m.reply.InDoubt
		for _, d := range m.reply.Doubts {
			if p.outdated(m, d) {
				count--
			} else {
				merged[d.Tx] = mergeDoubts(d, merged[d.Tx])
			}
		}
		all.Total = max(all.Total, count)
	}
	all.Total = max(all.Total, len(merged))
	all.Complete = len(all.Gaps) == 0
	oldest := slices.SortedFunc(maps.Values(merged), func(a, b nodeinfo.Doubt) int { return nodeinfo.OldestFirst(a.Doubt, b.Doubt) })
	for _, d := range oldest[:min(len(oldest), limit)] {
		doubt := Doubt{
			ID: d.Tx.String(), Outcome: outcomeOf(d.Outcome, d.Forgotten, p.HasMajority()), AgeMs: d.Age.Milliseconds(),
			Began: began(d.Tx), Deadline: deadline(d.Tx), Resources: []string{}, Cases: describeCases(d.Cases),
		}
		for _, name := range d.Waiting {
			doubt.Resources = append(doubt.Resources, textutil.Printable(name))
		}
		doubt.WaitsFor = p.waits(d, doubt.Outcome)
		all.Transactions = append(all.Transactions, doubt)
	}
	return all
}

// outdated reports whether a member's doubt rests only on old listings of resources that it can
// no longer reach, while another member lists them completely. That member would report the
// doubt too if it still held.
func (p poll) outdated(m member, d nodeinfo.Doubt) bool {
	if d.Recovering || len(d.Unfinished) > 0 || len(d.Waiting) == 0 {
		return false
	}
	for _, name := range d.Waiting {
		latest, listed := p.latestSweep(name, 0)
		unreachable := slices.ContainsFunc(m.reply.Sweeps, func(s nodeinfo.Sweep) bool { return s.Resource == name && !s.Listed })
		if !unreachable || !listed || !latest.Complete {
			return false
		}
	}
	return true
}

func began(id wire.TxID) time.Time    { return timeOf(id.StartMs) }
func deadline(id wire.TxID) time.Time { return timeOf(id.DeadlineMs()) }

// timeOf converts a time from a transaction's id. It caps it at the year 9999, the last that
// JSON can encode, because an id that was typed by hand can go beyond that.
func timeOf(ms int64) time.Time {
	return time.UnixMilli(min(ms, time.Date(9999, 12, 31, 0, 0, 0, 0, time.UTC).UnixMilli())).UTC()
}

// mergeDoubts combines what two nodes say of one transaction.
func mergeDoubts(d, e nodeinfo.Doubt) nodeinfo.Doubt {
	d.Outcome = cmp.Or(d.Outcome, e.Outcome)
	d.Age = max(d.Age, e.Age)
	d.Forgotten = d.Forgotten || e.Forgotten
	d.Recovering = d.Recovering || e.Recovering
	d.Waiting = slices.Compact(slices.Sorted(slices.Values(slices.Concat(d.Waiting, e.Waiting))))
	d.Unfinished = slices.Concat(d.Unfinished, e.Unfinished)
	d.Cases = slices.Concat(d.Cases, e.Cases)
	return d
}

// gaps says where something could be in doubt unseen.
func (p poll) gaps() []string {
	gaps := []string{}
	if !p.majority(func(m member) bool { return !m.WaitingForMajority }) {
		gaps = append(gaps, "no majority of the nodes serves: "+p.absentees())
	} else if !p.majority(func(m member) bool { return !m.WaitingForMajority && !m.Copying }) {
		gaps = append(gaps, "the nodes are still copying the records of earlier epochs")
	}
	for _, r := range p.report.Resources {
		if s, listed := p.latestSweep(r.Name, 0); !listed {
			gaps = append(gaps, fmt.Sprintf("no node can list resource %s: %s", r.Name, listError(s)))
		} else if !s.Complete {
			gaps = append(gaps, fmt.Sprintf("resource %s holds more prepared branches than one listing takes", r.Name))
		}
	}
	return gaps
}
