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
	// maxLeading bounds the recoveries that a node leads at once, by the size of their
	// records, each taken as leastLead or more. Those that hold locks get as much again.
	maxLeading = 256 << 10
	leastLead  = 512
	// These cap the growth of a node's patience with its rivals.
	maxDefeats  = 4
	maxSyncTime = 3 * time.Second
)

// A duty is a node's effort to get a transaction decided.
type duty struct {
	wanted  bool
	locking bool // a sweep has found a branch prepared
	leader  *leader.Recovery
	size    int           // the leader's part of maxLeading
	actAt   time.Duration // when to start a ballot, or to repeat a request
	rival   ballot.Ballot // the highest ballot known to be somebody else's
	defeats int
	askers  []Party // they wait for the decision
}

// await has p told the decision. One that finds no room gets it by asking again.
func (d *duty) await(p Party) {
	if len(d.askers) <= wire.MaxBranches && !slices.Contains(d.askers, p) {
		d.askers = append(d.askers, p)
	}
}

// rank is how many live nodes come before this one.
func (r *Replica) rank() time.Duration {
	return time.Duration((r.alive & ballot.All(int(r.self))).Len())
}

// orphaned reports whether a transaction's own initiator has lost its claim to
// it. Having known it for its whole timeout settles that even if the start time
// in its id came from a wrong clock.
func (r *Replica) orphaned(id wire.TxID, knownSince time.Duration) bool {
	expired := max(r.clock.EarliestMs(r.now), r.state.FenceMs) >= id.DeadlineMs() || (r.now-knownSince).Milliseconds() >= int64(id.TimeoutMs)
	return expired || id.Caller == wire.CallerSDK && r.watch.gone(r.now, id.Initiator)
}

// abandoned reports whether a branch that is prepared needs a recovery: nobody else
// will finish it.
func (r *Replica) abandoned(t *txn, preparedSince time.Duration) bool {
	givenUp := t.Closed() && len(t.Finished) == 0
	// Its application has seen every branch commit, so a failover has brought this one back.
	cameBack := t.Closed() && r.now-preparedSince >= turn
	return givenUp || cameBack || r.orphaned(t.Tx, preparedSince)
}

// deserted reports whether somebody who has voted is gone, and has left a branch
// prepared. Until the roster is in, the initiator may be working still.
func (r *Replica) deserted(t *txn) bool {
	return len(t.askers) > 0 && t.Roster() != nil &&
		slices.ContainsFunc(t.askers, func(p Party) bool { return r.watch.gone(r.now, p.Initiator) })
}

func (r *Replica) reviewTransaction(t *txn) {
	switch {
	case r.forgotten(t.Tx):
		r.drop(t)
	case !r.serves(t.Tx):
	case t.wanted:
		r.lead(t)
	case t.Closed():
	case t.Decision.Outcome != wire.Undecided:
		r.remind(t)
	case r.orphaned(t.Tx, t.loadedAt) || r.deserted(t):
		r.want(t, r.rank()*turn)
	}
}

// onRecover takes a request even from a node that refuses new transactions, up to
// twice that limit. Past it, the sweeps still find whatever is prepared.
func (r *Replica) onRecover(from Party, m wire.Recover) {
	if len(r.table.order) >= 2*limit.Open && r.table.byID[m.Tx] == nil {
		return
	}
	switch t := r.admit(from, m.Tx); {
	case t == nil:
	case t.Decision.Outcome != wire.Undecided:
		r.send(from, wire.Decided{Tx: t.Tx, Decision: t.Decision})
		r.hurrySweeps()
	case !r.farAhead(m.Tx):
		t.await(from)
		r.want(t, 0)
	}
}

// want has the node lead t's recovery after the delay, unless a rival is at work.
func (r *Replica) want(t *txn, delay time.Duration) {
	if !t.wanted {
		t.wanted, t.actAt = true, max(t.actAt, r.now+delay)
		r.lead(t)
	}
}

// lead starts a ballot or repeats its current request, if it is time to.
func (r *Replica) lead(t *txn) {
	full := r.leading >= 2*maxLeading || r.leading >= maxLeading && !t.locking
	if r.now < t.actAt || t.leader == nil && full {
		return
	}
	if t.leader == nil {
		if t.rival.Less(t.MBal) {
			t.rival = t.MBal
		}
		t.leader = leader.NewRecovery(t.Tx, r.ballots.Next(t.rival), r.nodes)
		t.size = max(mostBytes(&t.Record), leastLead)
		r.leading += t.size
	}
	t.actAt = r.now + resendEvery + r.roundTrip + r.roundTrip
	if m, ok := t.leader.Phase2a(); ok {
		r.sendAcceptors(m)
	} else {
		r.sendAcceptors(t.leader.Phase1a())
	}
}

func (r *Replica) resign(t *txn) {
	if t.leader != nil {
		t.leader = nil
		r.leading -= t.size
	}
}

// yield leaves t to the leader of a higher ballot for as long as its syncs may
// take. The wait doubles with each defeat and differs between nodes, so that duels
// end even when gossip is wrong.
func (r *Replica) yield(t *txn, rival ballot.Ballot) {
	if t.leader != nil {
		if !t.leader.Ballot().Less(rival) {
			return
		}
		r.resign(t)
		t.defeats = min(t.defeats+1, maxDefeats)
	}
	if t.rival.Less(rival) {
		t.rival = rival
	}
	backoff := time.Duration(r.self+1) * (1<<t.defeats - 1) * turn / 2
	t.actAt = r.now + max(r.rank(), 1)*turn + max(6*r.syncTime, 3*r.roundTrip) + backoff
}

// timeTrip takes the time that a member took to answer a heartbeat. Under load that is
// spent in queues, which requests that are repeated too soon would only lengthen.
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

func (r *Replica) decide(t *txn) bool {
	d := t.leader.Decide()
	if d.Outcome == wire.Undecided {
		return false
	}
	r.learn(t, d)
	return true
}

// onDecided returns the transaction, unless the node has no place for the decision.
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
	r.table.note(r.now, t)
	t.decidedAt, t.remindAt = r.now, r.now+remindEvery
	m := wire.Decided{Tx: t.Tx, Decision: d}
	for _, asker := range t.askers {
		r.send(asker, m)
	}
	if t.leader != nil {
		r.out.Recovered = append(r.out.Recovered, m)
		r.sendPeers(m)
		r.hurrySweeps()
	} else {
		t.applyAt = r.now + turn
	}
	r.resign(t)
	t.duty = duty{}
}

func finished(t *txn) wire.Finished {
	return wire.Finished{Tx: t.Tx, Branches: slices.Clone(t.Finished)}
}
