package replica

import (
	"cmp"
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
	if !r.Serving() || !members.Owns(id) {
		return false
	}
	// A transaction that began in this epoch has no earlier votes to wait for.
	return r.state.CaughtUp || id.Epoch == members.Epoch || id.DeadlineMs() > r.transfer.frontierMs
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

// inThisEpoch reports whether a request is meant for this epoch's acceptors. A reply to
// any other would be counted in the wrong majority. A sender that is behind is told the
// membership.
func (r *Replica) inThisEpoch(from Party, epoch wire.Epoch) bool {
	if epoch < r.state.Members.Epoch {
		r.send(from, r.state.Members)
	}
	return epoch == r.state.Members.Epoch
}

func (r *Replica) onPhase1a(from Party, m wire.Phase1a) {
	if !r.inThisEpoch(from, wire.Epoch(m.Bal.Epoch)) {
		return
	}
	if t := r.admit(from, m.Tx); t != nil {
		reply, changed := t.Phase1b(m)
		r.answer(from, t, reply, changed)
	}
}

// onPhase2a takes a recovery leader's proposal. Ballot 0 belongs to no epoch, so a node
// cannot vote at it through here.
func (r *Replica) onPhase2a(from Party, m wire.Phase2a) {
	if !r.inThisEpoch(from, wire.Epoch(m.Bal.Epoch)) {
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

// onBallotZero takes the votes of an application or a gateway. This is the commit path.
func (r *Replica) onBallotZero(from Party, m wire.Phase2a) {
	if !r.inThisEpoch(from, m.Epoch) {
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
		r.shareVotes(from, t, m, changed)
	}
}

// shareVotes serves a transaction in which several parties vote. From the moment that
// the roster's vote is in, each is told what the others have voted, and so can decide
// with no further message delay.
func (r *Replica) shareVotes(from Party, t *txn, m wire.Phase2a, changed bool) {
	gatewayCommits := from.Gateway && len(m.Votes) > 1
	joins := !from.Gateway && from.Initiator != t.Tx.Initiator
	if gatewayCommits || joins {
		t.await(from)
	}
	soleVoter := len(t.Accepted) == len(m.Votes)
	isRoster := func(a wire.Accepted) bool { return a.Vote.Instance == wire.RosterInstance }
	if from.Gateway || soleVoter || !slices.ContainsFunc(t.Accepted, isRoster) {
		return
	}
	var report wire.Message = t.Report(r.state.Members.Epoch)
	if !changed {
		r.send(from, report) // a repeated vote is no news to the others
		return
	}
	r.send(Party{Initiator: t.Tx.Initiator}, report)
	for _, p := range t.waiters {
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

// farAhead reports whether a transaction's deadline is so far away that its record would
// not be deleted in any reasonable time. No application can have such a record stored,
// but a sweep still frees the transaction's branches.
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

// discouraging returns why applications should begin no new transactions, or zero. The node says
// so while a fifth of its room is left, so that those which have begun by then can still vote.
func (r *Replica) discouraging() wire.Refusal {
	if 5*len(r.table.order) >= 4*limit.Open || 5*r.table.votes >= 4*limit.OpenVotes {
		return cmp.Or(r.refusing(), wire.RefusedFull)
	}
	return r.refusing()
}

// answer sends an acceptor's reply. If the record has changed it is written in this
// round, and the owner holds the reply back until that write is synced.
func (r *Replica) answer(to Party, t *txn, reply wire.Message, changed bool) {
	if changed {
		r.table.writeNow(r.now, t)
		r.out.Forced++
		if anotherLeads := to.IsNode() && to.Store != r.cfg.Self; anotherLeads {
			r.yield(t, t.MBal)
		}
	}
	r.send(to, reply)
}

// onQuery reports what the node holds of a transaction. If the asker holds a prepared
// branch of it that nobody else will finish, the node also starts a recovery.
func (r *Replica) onQuery(from Party, m wire.Query) {
	t := r.admit(from, m.Tx)
	if t == nil {
		return
	}
	r.send(from, t.Report(r.state.Members.Epoch))
	if m.Holding && !r.farAhead(m.Tx) && t.undecided() && r.abandoned(t, t.loadedAt) {
		t.await(from)
		r.recoverInTurn(t)
	}
}

// onUnfinished tells a keeper which commits still wait for a branch in its resource.
func (r *Replica) onUnfinished(from Party, m wire.Unfinished) {
	if r.budget.searches == 0 {
		return
	}
	r.budget.searches--
	sent := 0
	for _, t := range r.table.order {
		waits := func(b wire.Member) bool { return t.waitsFor(b, m.Resource) }
		if sent < maxUnfinished && slices.ContainsFunc(t.Decision.Roster, waits) {
			r.send(from, wire.Decided{Tx: t.Tx, Decision: t.Decision})
			sent++
		}
	}
}

// onFinished needs only the transactions in memory: the rest are closed or unknown.
func (r *Replica) onFinished(m wire.Finished) {
	if t := r.table.byID[m.Tx]; t != nil && t.Finish(m.Branches...) {
		r.table.writeLater(r.now, t)
		r.spreadEnd(t)
	}
}

// others returns the members but this one.
func (r *Replica) others() ballot.Set { return ballot.All(r.nodes).Without(r.self) }
