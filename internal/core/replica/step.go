package replica

import (
	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/wire"
)

// Step takes a message. It ignores what the sender has no right to say.
func (r *Replica) Step(from Party, m wire.Message) {
	if !from.IsNode() {
		r.detector.heard(r.now, from.Initiator)
		if r.Serving() {
			r.stepApplication(from, m)
		} else if _, beat := m.(wire.Heartbeat); beat {
			r.send(from, r.state.Members) // so that the application can find the nodes that do serve
		}
		return
	}
	switch m := m.(type) {
	case wire.Membership:
		r.enter(m)
	case wire.Progress:
		r.onProgress(from, m)
	case wire.Pull:
		r.onPull(from, m)
	case wire.Page:
		r.onPage(from, m)
	case wire.Heartbeat:
		r.pulse(from, m)
	case wire.Resources:
		if a, member := r.state.Members.Acceptor(from.Store); member {
			r.listedBy[a] = m.Resources
		}
	case wire.Pulse:
		if a, member := r.state.Members.Acceptor(from.Store); member {
			r.timeTrip(a, r.now-m.Sent)
			r.clock.Pulse(r.now, from.Store, m)
		}
	default:
		if a, member := r.state.Members.Acceptor(from.Store); member && r.Serving() {
			r.stepMember(from, a, m)
		}
	}
}

// stepApplication takes a message from an application or a gateway.
func (r *Replica) stepApplication(from Party, m wire.Message) {
	switch m := m.(type) {
	case wire.Phase2a:
		if mayVote(from, m) {
			r.onBallotZero(from, m)
		}
	case wire.Finished:
		if speaksFor(from, m.Tx) {
			r.onFinished(m)
		}
	case wire.Recover:
		r.onRecover(from, m)
	case wire.Query:
		r.onQuery(from, m)
	case wire.Unfinished:
		r.onUnfinished(from, m)
	case wire.Recall:
		r.onRecall(from, m)
	case wire.Swept:
		r.onSwept(from, m)
	case wire.Heartbeat:
		r.pulse(from, m)
	}
}

// stepMember takes a message from the member at position a of this epoch.
func (r *Replica) stepMember(from Party, a ballot.Acceptor, m wire.Message) {
	switch m := m.(type) {
	case wire.Phase1a:
		r.onPhase1a(from, m)
	case wire.Phase1b:
		r.onPhase1b(a, m)
	case wire.Phase2a:
		r.onPhase2a(from, m)
	case wire.Phase2b:
		r.onPhase2b(a, m)
	case wire.Refused:
		r.onRefused(m)
	case wire.Decided:
		r.onDecided(from, m)
	case wire.Finished:
		r.onFinished(m)
	case wire.Keep:
		r.onKeep(from, m)
	case wire.Kept:
		r.onKept(a, m)
	case wire.Notice:
		r.onNotice(from, a, m)
	case wire.Forgotten:
		r.onForgotten(m)
	case wire.Recall:
		r.onRecall(from, m)
	case wire.Recalled:
		r.onRecalled(a, m)
	case wire.Suspect:
		r.send(from, wire.Sighting{Initiator: m.Initiator, Alive: r.detector.sees(r.now, m.Initiator)})
		r.detector.report(r.now, a, wire.Sighting{Initiator: m.Initiator})
	case wire.Sighting:
		r.detector.report(r.now, a, m)
	case wire.Change1a:
		r.onChange1a(from, m)
	case wire.Change1b:
		r.onChange1b(a, m)
	case wire.Change2a:
		r.onChange2a(from, m)
	case wire.Change2b:
		r.onChange2b(a, m)
	}
}

// speaksFor keeps gateways out of the SDK's transactions, and the reverse.
func speaksFor(p Party, id wire.TxID) bool { return p.Gateway == (id.Caller == wire.CallerHTTP) }

// mayVote keeps each instance to one value at ballot 0. Only the initiator proposes an
// SDK transaction's roster. Several gateways may vote in one HTTP transaction, so they
// only ever vote prepared.
func mayVote(p Party, m wire.Phase2a) bool {
	for _, v := range m.Votes {
		if p.Gateway && v.Value != wire.ValuePrepared {
			return false
		}
		if !p.Gateway && v.Instance == wire.RosterInstance && p.Initiator != m.Tx.Initiator {
			return false
		}
	}
	return m.Bal.IsZero() && speaksFor(p, m.Tx)
}

func (r *Replica) pulse(to Party, m wire.Heartbeat) {
	r.send(to, wire.Pulse{Sent: m.Sent, WallMs: r.wallMs, Refusing: r.discouraging()})
}
