package replica

import (
	"slices"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/wire"
)

// maxUnfinished bounds the answers to one Unfinished.
const maxUnfinished = 1024

// serves reports whether the node holds all that it must know of a transaction.
// Until then it neither speaks of it nor touches its branches.
func (r *Replica) serves(id wire.TxID) bool {
	members := &r.state.Members
	return r.Serving() && members.Owns(id) && (r.state.CaughtUp || id.Epoch == members.Epoch || id.DeadlineMs() > r.heritage.frontierMs)
}

// admit returns the transaction that a request is about, or nil if the request
// has been refused, or must come again later.
func (r *Replica) admit(from Party, id wire.TxID) *txn {
	switch {
	case id.Cluster != r.state.Members.Cluster:
		r.send(from, wire.Refused{Tx: id, Reason: wire.RefusedForeign})
	case !r.serves(id):
	case r.forgotten(id):
		r.send(from, wire.Forgotten{Tx: id})
	default:
		return r.table.load(r.now, id)
	}
	return nil
}

// current reports whether a request is meant for this epoch's acceptors. A reply
// to any other would be counted in the wrong majority.
func (r *Replica) current(from Party, epoch wire.Epoch) bool {
	if epoch < r.state.Members.Epoch {
		r.send(from, r.state.Members)
	}
	return epoch == r.state.Members.Epoch
}

func (r *Replica) onPhase1a(from Party, m wire.Phase1a) {
	if !r.current(from, wire.Epoch(m.Bal.Epoch)) {
		return
	}
	if t := r.admit(from, m.Tx); t != nil {
		reply, changed := t.Phase1b(m)
		r.answer(from, t, reply, changed)
	}
}

// onPhase2a takes a leader's proposal. Ballot 0 is of no epoch, so it never passes.
func (r *Replica) onPhase2a(from Party, m wire.Phase2a) {
	if !r.current(from, wire.Epoch(m.Bal.Epoch)) {
		return
	}
	if t := r.admit(from, m.Tx); t != nil {
		if slices.ContainsFunc(m.Votes, func(v wire.Vote) bool { return v.Value == wire.ValueAborted }) {
			r.followRoster(t)
		}
		reply, changed := t.Phase2b(m)
		r.answer(from, t, reply, changed)
	}
}

func (r *Replica) onBallotZero(from Party, m wire.Phase2a) {
	if !r.current(from, m.Epoch) {
		return
	}
	if why := r.refusal(m.Tx); why != 0 {
		r.send(from, wire.Refused{Tx: m.Tx, Reason: why})
		return
	}
	t := r.admit(from, m.Tx)
	if t == nil {
		return
	}
	reply, changed := t.Phase2b(m)
	r.answer(from, t, reply, changed)
	if _, accepted := reply.(wire.Phase2b); accepted {
		r.table.votes += len(m.Votes)
		r.share(from, t, m, changed)
	}
}

// share tells everybody who has voted what the others have, from the moment that
// the roster's vote is in. Each can then decide with no further message delay.
func (r *Replica) share(from Party, t *txn, m wire.Phase2a, changed bool) {
	if from.Gateway && len(m.Votes) > 1 || from.Initiator != t.Tx.Initiator {
		t.await(from)
	}
	isRoster := func(a wire.Accepted) bool { return a.Vote.Instance == wire.RosterInstance }
	if from.Gateway || len(t.Accepted) == len(m.Votes) || !slices.ContainsFunc(t.Accepted, isRoster) {
		return
	}
	var report wire.Message = t.Report(r.state.Members.Epoch)
	if !changed {
		r.send(from, report)
		return
	}
	r.send(Party{Initiator: t.Tx.Initiator}, report)
	for _, p := range t.askers {
		r.send(p, report)
	}
}

// refusal returns why ballot 0 is closed to a transaction, or zero.
func (r *Replica) refusal(id wire.TxID) wire.Refusal {
	switch {
	case id.DeadlineMs() < r.state.FenceMs:
		return wire.RefusedSealed
	case r.farAhead(id):
		return wire.RefusedFuture
	}
	if why := r.refusing(); why != 0 && r.table.byID[id] == nil {
		return why
	}
	return 0
}

// farAhead reports whether the floor would take too long to reach a transaction. No
// application can have such a one stored; a sweep still frees its branches.
func (r *Replica) farAhead(id wire.TxID) bool {
	return id.StartMs > r.clock.LatestMs(r.now)+limit.Lead.Milliseconds() || int64(id.TimeoutMs) > limit.Timeout.Milliseconds()
}

// refusing returns why the node takes no new transactions, or zero.
func (r *Replica) refusing() wire.Refusal {
	switch {
	case r.diskLow:
		return wire.RefusedDisk
	case len(r.table.order) >= limit.Open || r.table.votes >= limit.OpenVotes:
		return wire.RefusedFull
	default:
		return 0
	}
}

// answer sends an acceptor's reply, which Output holds back until the write.
func (r *Replica) answer(to Party, t *txn, reply wire.Message, changed bool) {
	if changed {
		r.table.force(r.now, t)
		r.out.Forced++
		if to.IsNode() && to.Store != r.cfg.Self {
			r.yield(t, t.MBal)
		}
	}
	r.send(to, reply)
}

func (r *Replica) onQuery(from Party, m wire.Query) {
	t := r.admit(from, m.Tx)
	if t == nil {
		return
	}
	r.send(from, t.Report(r.state.Members.Epoch))
	if m.Holding && !r.farAhead(m.Tx) && t.Decision.Outcome == wire.Undecided && r.abandoned(t, t.loadedAt) {
		t.await(from)
		r.want(t, r.rank()*turn)
	}
}

func (r *Replica) onUnfinished(from Party, m wire.Unfinished) {
	if r.budget.searches--; r.budget.searches < 0 {
		return
	}
	sent := 0
	for _, t := range r.table.order {
		waits := func(b wire.Member) bool { return b.Resource == m.Resource && !slices.Contains(t.Finished, b.Branch) }
		if sent < maxUnfinished && slices.ContainsFunc(t.Decision.Roster, waits) {
			r.send(from, wire.Decided{Tx: t.Tx, Decision: t.Decision})
			sent++
		}
	}
}

// onFinished needs only the transactions in memory: the rest are closed or unknown.
func (r *Replica) onFinished(m wire.Finished) {
	if t := r.table.byID[m.Tx]; t != nil && t.Finish(m.Branches...) {
		r.table.note(r.now, t)
	}
}

// others returns the members but this one.
func (r *Replica) others() ballot.Set { return ballot.All(r.nodes).Without(r.self) }
