package agent

import (
	"time"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/base/tracing"
	"github.com/paxoscommit/paxoscommit/internal/base/txstats"
	"github.com/paxoscommit/paxoscommit/wire"
)

// reportEvery is a little less than two heartbeats, so that the transaction statistics go
// out with every second heartbeat.
const reportEvery = 400 * time.Millisecond

// Count counts a transaction that began here. A node hears of it within a second.
func (a *Agent) Count(e txstats.Ending, took time.Duration) { a.counts.Count(e, took) }

// report sends the counts to one node. While none answers, they add up here.
// The caller holds a.mu.
func (a *Agent) report(now time.Duration) {
	a.reportAt = now + reportEvery
	reachable := a.session.Reachable(now)
	for i, member := range a.session.Members().Nodes {
		if reachable.Has(ballot.Acceptor(i)) {
			if t := a.counts.Take(); t != (txstats.Counts{}) {
				a.nodes[member.Store].conns[0].Send(wire.Aside{Topic: txstats.Topic, Body: t.Encode()})
			}
			return
		}
	}
}

// Trace tells every node how far a transaction has come, if its span is sampled.
func (a *Agent) Trace(stage tracing.Stage, id wire.TxID, span tracing.Span) {
	if span.Sampled() {
		a.mu.Lock()
		defer a.mu.Unlock()
		a.queueNote(stage, id, span)
	}
}

// queueNote is Trace for a caller that holds a.mu. The note goes ahead of the messages
// that the next flush sends.
func (a *Agent) queueNote(stage tracing.Stage, id wire.TxID, span tracing.Span) {
	if !span.Sampled() {
		return
	}
	m := wire.Aside{Topic: tracing.Topic, Body: tracing.Note{Stage: stage, Tx: id, Span: span.Context()}.Encode()}
	for _, n := range a.nodes {
		n.conns[0].Queue(m)
		// The process may die while it prepares, before it has sent anything else, so this
		// note leaves at once. The notes of later stages wait for the next message.
		if stage == tracing.Preparing {
			n.conns[0].Flush()
		}
	}
}
