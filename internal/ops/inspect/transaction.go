package inspect

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/internal/core/session"
	"github.com/paxoscommit/paxoscommit/internal/ops/nodeinfo"
	"github.com/paxoscommit/paxoscommit/leader"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A Transaction is all that the members hold of one transaction.
type Transaction struct {
	ID       string    `json:"id"`
	Outcome  Outcome   `json:"outcome"`
	Caller   string    `json:"caller"` // "sdk" or "http"
	Began    time.Time `json:"began"`
	Deadline time.Time `json:"deadline"`
	// Direct says that it may have committed in one database without the nodes, which therefore
	// cannot tell its outcome.
	Direct bool `json:"direct,omitempty"`
	// Known is false if no node that answered has a record of it, or has seen a branch.
	Known bool `json:"known"`
	// Finished says that its outcome is final, and that no branch is or may be waiting for it.
	Finished  bool       `json:"finished"`
	WaitsFor  []string   `json:"waits_for"` // in words
	Cases     []Case     `json:"cases,omitempty"`
	Acceptors []Acceptor `json:"acceptors"`
	Instances []Instance `json:"instances"` // the roster's first

	// Stranded says that no majority has answered, and that the nodes cannot finish it without one.
	Stranded bool `json:"-"`

	// listedAt is no later than the start of any listing that Finished rests on.
	listedAt time.Time
}

// An Acceptor is a member. The grid of a transaction's votes has a column for each.
type Acceptor struct {
	Name     string `json:"name"`
	Answered bool   `json:"answered"`
	// Note says why it has not answered, or why its votes are not counted.
	Note string `json:"note,omitempty"`
	// Promised is one ballot for all instances: "0", or ROUND.NODE.BOOT.
	Promised string `json:"promised,omitempty"`
	// Learned is the outcome that it knows. An ordinary commit tells it none.
	Learned Outcome `json:"learned,omitempty"`
}

// A ForeignError is about a transaction of another cluster.
type ForeignError struct{ Theirs, Ours wire.Tag }

func (e ForeignError) Error() string {
	return fmt.Sprintf("the transaction belongs to cluster %v, and this is cluster %v, which knows nothing of it and leaves its branches alone", e.Theirs, e.Ours)
}

// ErrOutside means that the nodes do not show a transaction to the application that has asked.
var ErrOutside = errors.New("the transaction is outside this application's resources, as far as the nodes can tell; an operator can use admin.toml")

// Show describes a transaction without changing it: it starts no ballot. Its only errors are a
// ForeignError and ErrOutside.
func (c Cluster) Show(ctx context.Context, id wire.TxID) (Transaction, error) {
	return c.ask(ctx, nodeinfo.Question{Tx: &id}).transaction(id)
}

func (p poll) transaction(id wire.TxID) (Transaction, error) {
	if p.Members.Epoch != 0 && p.Members.Cluster != id.Cluster {
		return Transaction{}, ForeignError{id.Cluster, p.Members.Cluster}
	}
	if replied := p.replied(); len(replied) > 0 && !slices.ContainsFunc(replied, func(m member) bool { return !m.reply.Outside }) {
		return Transaction{}, ErrOutside
	}
	t := Transaction{ID: id.String(), Caller: "sdk", Began: began(id), Deadline: deadline(id)}
	if id.Caller == wire.CallerHTTP {
		t.Caller = "http"
	}
	doubt := nodeinfo.Doubt{Doubt: replica.Doubt{Tx: id}}
	tally := leader.NewTally(len(p.members))
	var decision, heard wire.Decision
	for _, m := range p.members {
		t.Acceptors = append(t.Acceptors, p.acceptor(m))
		d := m.txState()
		if p.votesCount(m) {
			tally.Reported(m.position, d.Report)
		}
		if d.Report.Decision.Outcome != wire.Undecided {
			decision = d.Report.Decision
		}
		heard, _ = replica.Combine(heard, d.Heard)
		doubt.Forgotten = doubt.Forgotten || d.Forgotten
		doubt.Recovering = doubt.Recovering || d.Recovering
		doubt.Cases = append(doubt.Cases, d.Cases...)
		t.Known = t.Known || !d.Report.MBal.IsZero() || len(d.Report.Accepted) > 0
	}
	// An ordinary commit tells no node its outcome, but the votes show it.
	if decision.Outcome == wire.Undecided {
		decision = tally.Decide()
	}
	t.Outcome = outcomeOf(decision.Outcome, doubt.Forgotten, p.majority(p.votesCount))
	// A survivor may have heard the outcome before the majority was lost.
	if t.Stranded = t.Outcome == Unknown; t.Stranded {
		decision = heard
		t.Outcome = outcomeOf(heard.Outcome, false, false)
	}
	t.Instances = p.grid(id, decision)
	// A recovery finds no votes of a transaction that has committed without the nodes.
	if t.Outcome == Aborted && session.MayCommitDirectly(id) && len(t.Instances) == 1 {
		t.Outcome = Forgotten
		t.Direct = true
		for i := range t.Acceptors {
			if a := &t.Acceptors[i]; a.Learned == Aborted {
				a.Learned = Forgotten
			}
		}
	}
	t.Known = t.Known || decision.Outcome != wire.Undecided || len(t.Instances) > 1
	p.findWaits(&t, doubt)
	return t, nil
}

// findWaits works out what the transaction waits for.
func (p poll) findWaits(t *Transaction, d nodeinfo.Doubt) {
	for _, in := range t.Instances[1:] {
		// A branch that must commit is done only when a node has recorded it as finished. Its
		// absence from a listing is not enough, because the listing may be older than the branch.
		mustCommit := t.Outcome == Committed && in.OnRoster
		done := in.State == StateCommitted || (in.State == StateAbsent && !mustCommit)
		if !done && in.member.Resource != "" {
			d.Waiting = append(d.Waiting, in.member.Resource)
			d.Unfinished = append(d.Unfinished, in.member)
		}
	}
	for _, c := range d.Cases {
		d.Waiting = append(d.Waiting, c.Resource)
	}
	t.Cases = describeCases(d.Cases)
	// With no roster, any resource may hold a branch.
	rostered := slices.ContainsFunc(t.Instances, func(in Instance) bool { return in.OnRoster })
	var oldest time.Duration
	for _, r := range p.report.Resources {
		s, listed := p.latestSweep(r.Name, 0)
		if listed {
			oldest = max(oldest, s.Age)
		}
		if !rostered && t.Outcome.Final() && (!listed || !s.Complete) {
			d.Waiting = append(d.Waiting, r.Name)
		}
	}
	t.listedAt = p.asked.Add(-oldest)
	d.Waiting = slices.Compact(slices.Sorted(slices.Values(d.Waiting)))
	if t.Stranded {
		t.WaitsFor = p.waits(d, Unknown)
	} else {
		t.WaitsFor = p.waits(d, t.Outcome)
	}
	t.Finished = len(t.WaitsFor) == 0
}

// txState returns what the member holds of the transaction, or a zero value if it has not said.
func (m member) txState() replica.TxState {
	if m.reply == nil || m.reply.TxState == nil {
		return replica.TxState{}
	}
	return *m.reply.TxState
}

// votesCount reports whether a member's votes count towards a decision. They do if it is in the
// current epoch, and holds all that it must know of the transaction.
func (p poll) votesCount(m member) bool {
	return m.txState().Serves && m.txState().Report.Epoch == p.Members.Epoch
}

func (p poll) acceptor(m member) Acceptor {
	if m.reply == nil {
		return Acceptor{Name: m.Name, Note: cmp.Or(m.Reason, "it does not answer this question")}
	}
	if m.reply.Outside {
		return Acceptor{Name: m.Name, Note: "it does not know the transaction to be this application's"}
	}
	d := m.txState()
	a := Acceptor{Name: m.Name, Answered: true, Promised: d.Report.MBal.String()}
	if learned := outcomeOf(d.Report.Decision.Outcome, d.Forgotten, false); learned.Final() {
		a.Learned = learned
	}
	if m.WaitingForMajority {
		a.Note = "its votes are not counted until it has heard from a majority"
	} else if !p.votesCount(m) {
		a.Note = "its votes are not counted until it has all records of the transaction's epoch"
	}
	return a
}
