package replica

import (
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/leader"
	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	// turn is how long each live node gets before the next in line steps in.
	turn = 200 * time.Millisecond
	// resendEvery is how often a leader repeats its request.
	resendEvery = 200 * time.Millisecond
	// maxLeading bounds the recoveries that a node leads at once, by the total size of their
	// records, each counted as at least minLeadSize. Recoveries of transactions that hold
	// locks may take it to twice that.
	maxLeading  = 256 << 10
	minLeadSize = 512
	// These cap how long a node waits for a rival leader.
	maxBackOffs = 4
	maxSyncTime = 3 * time.Second
)

// A recoveryAttempt is a node's effort to get a transaction decided.
type recoveryAttempt struct {
	recovering bool             // the node means to get it decided
	holdsLocks bool             // a sweep has found one of its branches prepared
	leader     *leader.Recovery // nil unless the node has a ballot under way
	size       int              // that ballot's part of maxLeading
	actAt      time.Duration    // when to start a ballot, or to repeat a request
	rival      ballot.Ballot    // the highest ballot known to be somebody else's
	backOffs   int              // how many of the node's ballots a rival has overtaken
	asker      Party            // whose request began the attempt, if anybody's
	announced  bool             // it has been in Output.Takeovers
	waiters    []Party          // those who are to be told the decision
}

// await adds p to those who are told the decision. If there are too many, p gets the
// decision by asking again.
func (a *recoveryAttempt) await(p Party) {
	if len(a.waiters) <= wire.MaxBranches && !slices.Contains(a.waiters, p) {
		a.waiters = append(a.waiters, p)
	}
}

// rank is how many live nodes come before this one. It is a factor for turn.
func (r *Replica) rank() time.Duration {
	return time.Duration((r.alive & ballot.All(int(r.self))).Len())
}

// orphaned reports whether the nodes may take a transaction over from its initiator,
// because its deadline has passed or the initiator is gone.
func (r *Replica) orphaned(id wire.TxID, knownSince time.Duration) bool {
	return r.timedOut(id, knownSince) || r.InitiatorGone(id)
}

func (r *Replica) timedOut(id wire.TxID, knownSince time.Duration) bool {
	pastDeadline := max(r.clock.EarliestMs(r.now), r.state.FenceMs) >= id.DeadlineMs()
	// This ends a transaction whose id has a start time from a clock that was ahead.
	knownTooLong := (r.now - knownSince).Milliseconds() >= int64(id.TimeoutMs)
	return pastDeadline || knownTooLong
}

// abandoned reports whether a branch that is prepared needs a recovery: nobody else
// will finish it.
func (r *Replica) abandoned(t *txn, preparedSince time.Duration) bool {
	// Its application has seen every branch commit, so a failover has brought this one back.
	cameBack := t.Closed() && r.now-preparedSince >= turn
	return t.givenUp() || cameBack || r.orphaned(t.Tx, preparedSince)
}

// decisionToApply answers a sweep that has found a prepared branch, and starts a
// recovery if nobody else will finish it.
func (r *Replica) decisionToApply(id wire.TxID, since time.Duration) (d wire.Decision, forgotten bool) {
	if !r.serves(id) {
		return wire.Decision{}, false
	}
	if r.forgotten(id) {
		return wire.Decision{}, true
	}
	t := r.table.load(r.now, id)
	r.noteHeld(t, since)
	if !t.undecided() {
		if r.now < t.applyAt {
			return wire.Decision{}, false
		}
		return t.Decision, false
	}
	if r.abandoned(t, since) {
		t.holdsLocks = true
		r.recoverInTurn(t)
	}
	return wire.Decision{}, false
}

// voterGone reports whether a party that has voted is gone, and so has left a branch
// prepared. That counts only once the roster is in, since until then the initiator may
// still be at work.
func (r *Replica) voterGone(t *txn) bool {
	return len(t.waiters) > 0 && t.Roster() != nil &&
		slices.ContainsFunc(t.waiters, func(p Party) bool { return r.detector.gone(r.now, p.Initiator) })
}

// reviewTransaction does what is due for one transaction in memory.
func (r *Replica) reviewTransaction(t *txn) {
	r.spread(t)
	switch {
	case r.forgotten(t.Tx):
		r.drop(t)
	case !r.serves(t.Tx):
		// It waits for the state transfer.
	case t.recovering:
		r.lead(t)
	case t.Closed():
		// Nothing is left to do.
	case t.blank():
		// It is in memory only to be spread.
	case !t.undecided():
		r.remind(t)
	case r.orphaned(t.Tx, t.loadedAt) || r.voterGone(t):
		r.recoverInTurn(t)
	case t.Tx.Caller == wire.CallerHTTP:
		r.locks.callers = append(r.locks.callers, t)
	}
}

// onRecover takes a request to decide a transaction now. A node that is too full for new
// transactions still takes these, up to twice its limit. Past that, the sweeps find
// whatever is prepared.
func (r *Replica) onRecover(from Party, m wire.Recover) {
	if len(r.table.order) >= 2*limit.Open && r.table.byID[m.Tx] == nil {
		return
	}
	switch t := r.admit(from, m.Tx); {
	case t == nil:
	case !t.undecided():
		r.send(from, wire.Decided{Tx: t.Tx, Decision: t.Decision})
		r.hurrySweeps()
	case !r.farAhead(m.Tx):
		t.await(from)
		if !t.recovering {
			t.asker = from
		}
		r.startRecovery(t, 0)
	}
}

// recoverInTurn starts a recovery after each live node before this one has had its turn.
func (r *Replica) recoverInTurn(t *txn) { r.startRecovery(t, r.rank()*turn) }

// startRecovery has the node lead t's recovery after the delay, or later if it is waiting
// for a rival.
func (r *Replica) startRecovery(t *txn, delay time.Duration) {
	if !t.recovering {
		t.recovering = true
		t.actAt = max(t.actAt, r.now+delay)
		r.lead(t)
	}
}

// lead starts a ballot or repeats its current request, if it is time to.
func (r *Replica) lead(t *txn) {
	if r.now < t.actAt {
		return
	}
	if t.leader == nil {
		if r.leading >= 2*maxLeading || (r.leading >= maxLeading && !t.holdsLocks) {
			return
		}
		if t.rival.Less(t.MBal) {
			t.rival = t.MBal
		}
		t.leader = leader.NewRecovery(t.Tx, r.ballots.Next(t.rival), r.nodes)
		t.size = max(maxSize(&t.Record), minLeadSize)
		r.leading += t.size
		if !t.announced {
			t.announced = true
			r.out.Takeovers = append(r.out.Takeovers, r.takeover(t))
		}
	}
	t.actAt = r.now + resendEvery + 2*r.roundTrip
	if m, ok := t.leader.Phase2a(); ok {
		r.sendAcceptors(m)
	} else {
		r.sendAcceptors(t.leader.Phase1a())
	}
}

func (r *Replica) stopLeading(t *txn) {
	if t.leader != nil {
		t.leader = nil
		r.leading -= t.size
	}
}

// yield leaves t to the leader of a higher ballot, for as long as that leader's syncs may
// take. The wait doubles each time that this node is overtaken and differs between nodes,
// so that two leaders stop interrupting each other even when gossip is wrong.
func (r *Replica) yield(t *txn, rival ballot.Ballot) {
	if t.leader != nil {
		if !t.leader.Ballot().Less(rival) {
			return
		}
		r.stopLeading(t)
		t.backOffs = min(t.backOffs+1, maxBackOffs)
	}
	if t.rival.Less(rival) {
		t.rival = rival
	}
	backoff := time.Duration(r.self+1) * (1<<t.backOffs - 1) * turn / 2
	t.actAt = r.now + max(r.rank(), 1)*turn + max(6*r.syncTime, 3*r.roundTrip) + backoff
}

// timeTrip takes the time that a member took to answer a heartbeat. Under load that time
// is spent in queues, which a leader would only lengthen by repeating its requests sooner.
func (r *Replica) timeTrip(from ballot.Acceptor, trip time.Duration) {
	r.trips[from] = min(max(trip, 0), maxSyncTime)
	r.trips[r.self] = 0
	r.roundTrip = slices.Sorted(slices.Values(r.trips[:r.nodes]))[r.nodes/2]
}

// led returns the transaction if this node is leading its recovery.
func (r *Replica) led(id wire.TxID) *txn {
	if t := r.table.byID[id]; t != nil && t.leader != nil && !r.forgotten(id) {
		return t
	}
	return nil
}

func (r *Replica) onPhase1b(from ballot.Acceptor, m wire.Phase1b) {
	t := r.led(m.Tx)
	if t == nil {
		return
	}
	_, proposed := t.leader.Phase2a()
	t.leader.Promised(from, m)
	if r.decide(t) || proposed {
		return
	}
	if proposal, ok := t.leader.Phase2a(); ok {
		t.actAt = r.now + resendEvery
		r.sendAcceptors(proposal)
	}
}

func (r *Replica) onPhase2b(from ballot.Acceptor, m wire.Phase2b) {
	if t := r.led(m.Tx); t != nil {
		t.leader.Accepted(from, m)
		r.decide(t)
	}
}

func (r *Replica) onRefused(m wire.Refused) {
	if t := r.led(m.Tx); t != nil {
		r.yield(t, m.MBal)
	}
}

// decide reports whether the replies so far decide the transaction, and if so learns that.
func (r *Replica) decide(t *txn) bool {
	d := t.leader.Decide()
	if d.Outcome == wire.Undecided {
		return false
	}
	r.learn(t, d)
	return true
}

// onDecided takes a decision from a peer, and answers with the branches that this node
// knows to be finished. It returns the transaction, or nil if admit has refused it.
func (r *Replica) onDecided(from Party, m wire.Decided) *txn {
	t := r.admit(from, m.Tx)
	if t == nil {
		return nil
	}
	r.learn(t, m.Decision)
	if len(t.Finished) > 0 {
		r.send(from, finished(t))
	}
	return t
}

// learn takes a decision. The node that was leading spreads it and finishes the
// branches; the others give it a turn to do so.
func (r *Replica) learn(t *txn, d wire.Decision) {
	if d.Outcome == wire.Aborted {
		r.followRoster(t)
	}
	if !t.Learn(d) {
		return
	}
	r.table.writeLater(r.now, t)
	t.decidedAt = r.now
	t.remindAt = r.now + remindEvery
	if d.Outcome == wire.Aborted {
		r.retain(t)
	}
	m := wire.Decided{Tx: t.Tx, Decision: d}
	for _, p := range t.waiters {
		r.send(p, m)
	}
	if t.leader != nil {
		r.out.Recovered = append(r.out.Recovered, m)
		r.sendPeers(m)
		r.hurrySweeps()
	} else {
		t.applyAt = r.now + turn
	}
	r.stopLeading(t)
	t.recoveryAttempt = recoveryAttempt{}
}

func finished(t *txn) wire.Finished {
	return wire.Finished{Tx: t.Tx, Branches: slices.Clone(t.Finished)}
}
