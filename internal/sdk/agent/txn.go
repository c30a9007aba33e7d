package agent

import (
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/audit"
	"github.com/paxoscommit/paxoscommit/internal/base/tracing"
	"github.com/paxoscommit/paxoscommit/internal/core/session"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A Txn is a caller's handle on its part in a transaction. ID and Deadline are copies,
// which any goroutine may read. The session's state for the transaction is unexported,
// so only the Agent's methods can reach it, and they do so under the Agent's lock.
type Txn struct {
	ID       wire.TxID
	Deadline time.Time

	state *session.Txn
}

// handle wraps a transaction of the session. The caller holds a.mu.
func (a *Agent) handle(t *session.Txn) Txn {
	return Txn{ID: t.ID(), Deadline: a.started.Add(t.Deadline()), state: t}
}

// Branches are the branches that a caller brings to Commit or Abort. The session keeps
// the slices, so the caller must not modify them afterwards.
type Branches struct {
	Own    []wire.Member // those that the caller votes for, and will finish
	Others []wire.Member // those that joined services have prepared, and vote for themselves
	Shared bool          // a join token has been handed out, so others may have joined
}

// setOn gives the branches to t. The caller holds the Agent's lock.
func (b Branches) setOn(t *session.Txn) {
	if b.Shared {
		t.Share()
	}
	t.SetRoster(b.Own, b.Others...)
}

// Begin starts a transaction. It sends nothing. direct says that the caller may commit it in
// one database, without the nodes.
func (a *Agent) Begin(timeout time.Duration, direct bool) Txn {
	a.mu.Lock()
	defer a.mu.Unlock()
	t := a.session.Begin(a.now(), timeout)
	if direct {
		t.AllowDirectCommit()
	}
	return a.handle(t)
}

// Commit sends the nodes a vote of "prepared" for each of the caller's own branches and,
// unless the caller has only joined, the roster. span is the span of the vote, which may
// wait for linger to leave with others.
//
// The channel is closed when the outcome is known, or the nodes say that they have
// forgotten it. A caller that stops waiting before then must call Unwatch.
func (a *Agent) Commit(t Txn, branches Branches, span tracing.Span, linger time.Duration) (decided <-chan struct{}) {
	ready := make(chan struct{})
	a.mu.Lock()
	defer a.mu.Unlock()
	now := a.now()
	branches.setOn(t.state)
	a.queueNote(tracing.Voting, t.ID, span)
	a.session.Commit(now, t.state)
	a.turns.prepared()
	// A join's outcome waits for its initiator, which may need a turn here itself.
	a.watch(t.state, waiter{ready: ready, hasTurn: !t.state.Joined(), since: now})
	a.flushSoon(linger)
	return ready
}

// Abort takes the place of Commit when the caller's branches must not commit. The caller
// has not voted, so Result reports them aborted at once, with no answer from the nodes.
func (a *Agent) Abort(t Txn, branches Branches) {
	a.mu.Lock()
	defer a.mu.Unlock()
	branches.setOn(t.state)
	a.session.Abandon(a.now(), t.state)
	a.flush()
}

// Abandon asks the nodes to decide a transaction that the caller has voted in and can
// wait for no longer. The transaction may still commit.
func (a *Agent) Abandon(t Txn) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.session.Abandon(a.now(), t.state)
	a.flush()
}

// A Result is what the session knew of a transaction's outcome at one moment.
type Result struct {
	Outcome   wire.Outcome
	Forgotten bool         // the nodes no longer have the outcome
	Refusal   wire.Refusal // why a node last refused the votes, or zero
	// Branches says what to do with each of the caller's own branches, in order. Undecided
	// means to leave the branch to the nodes. It is an array so that it needs no allocation.
	Branches [wire.MaxBranches]wire.Outcome
}

// Result returns what is known of the outcome, after Commit or Abort.
func (a *Agent) Result(t Txn) Result {
	a.mu.Lock()
	defer a.mu.Unlock()
	r := Result{Outcome: t.state.Decision(), Forgotten: t.state.Forgotten(), Refusal: t.state.Refusal()}
	for i := range t.state.OwnBranches() {
		r.Branches[i] = t.state.Outcome(i)
	}
	return r
}

// Cause returns why the nodes have taken a transaction over, if one has said.
func (a *Agent) Cause(id wire.TxID) (audit.Request, bool) { return a.causes.Get(id) }

// End is the last call for a transaction, once the caller has applied its Result. The
// nodes are told which branches have committed, and are asked to finish any that its
// resource has not acknowledged. acknowledged runs under the lock, so it must not block.
func (a *Agent) End(t Txn, acknowledged func(branch int) bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.session.End(a.now(), t.state, acknowledged)
	a.flushSoon(0)
}

// A waiter is a caller that waits for the nodes.
type waiter struct {
	ready   chan<- struct{}
	hasTurn bool // it counts against the window
	since   time.Duration
}

// watch has flush close w.ready when the session ends t's wait. If t is decided already,
// it closes it at once. The caller holds a.mu.
func (a *Agent) watch(t *session.Txn, w waiter) {
	if t.Decision() != wire.Undecided {
		close(w.ready)
		return
	}
	a.waiting[t] = w
	if w.hasTurn {
		a.turns.voting++
	}
}

func (a *Agent) unwatch(t *session.Txn) {
	if w := a.waiting[t]; w.hasTurn {
		a.turns.voted(a.now() - w.since)
	}
	delete(a.waiting, t)
}

// Unwatch forgets the channel that was returned for t. The session goes on with the
// transaction until it is ended or dropped.
func (a *Agent) Unwatch(t Txn) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.unwatch(t.state)
}
