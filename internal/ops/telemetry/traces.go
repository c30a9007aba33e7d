package telemetry

import (
	"context"
	"maps"
	"sync"
	"time"

	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/trace"

	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/internal/base/tracing"
	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	// maxTraced bounds the transactions that a node knows the traces of. Past it, new
	// ones get no spans here, since the old ones are those that will need a recovery.
	maxTraced = 1 << 14
	// A transaction is remembered for keepOpen past its timeout, or for keepDecided once
	// its outcome is known.
	keepOpen    = time.Minute
	keepDecided = 10 * time.Second
	expireEvery = time.Second
)

// Traces makes a node's spans: an acceptor's, a recovery's, and those of the branches
// that it finishes. It is safe for concurrent use. A nil Traces does nothing.
type Traces struct {
	tracer trace.Tracer

	mu       sync.Mutex
	known    map[wire.TxID]*traced
	accepted []acceptance // in this round
	expireAt time.Time
}

// traced is what the node knows of one transaction's trace.
type traced struct {
	expires     time.Time
	transaction trace.SpanContext // not valid if it is not sampled
	owner       wire.Incarnation  // who named that span
	vote        trace.SpanContext // the span in which the latest party to vote did so
	voter       wire.Incarnation  // that party
	ledSince    time.Time         // when this node began a recovery, if it has
	recovery    tracing.Span
}

// An acceptance is a phase 2a message whose span ends when its round has been synced.
type acceptance struct {
	tx       wire.TxID
	from     wire.Incarnation
	parent   trace.SpanContext
	votes    int
	received time.Time
}

// NewTraces returns nil if tracer is nil.
func NewTraces(tracer trace.Tracer) *Traces {
	if tracer == nil {
		return nil
	}
	return &Traces{tracer: tracer, known: make(map[wire.TxID]*traced)}
}

// Now returns the time, or zero if the node makes no spans, which saves it reading the clock.
func (ts *Traces) Now() time.Time {
	if ts == nil {
		return time.Time{}
	}
	return time.Now()
}

// remember returns a transaction's entry, which it adds if need be, or nil if the table is full.
func (ts *Traces) remember(now time.Time, id wire.TxID) *traced {
	t := ts.known[id]
	if t == nil && len(ts.known) < maxTraced {
		t = &traced{expires: now.Add(min(time.Duration(id.TimeoutMs)*time.Millisecond, limit.Timeout) + keepOpen)}
		ts.known[id] = t
	}
	return t
}

// Note takes an encoded tracing.Note, and ignores one that it cannot read.
func (ts *Traces) Note(now time.Time, from replica.Party, body []byte) {
	if ts == nil || from.IsNode() {
		return
	}
	note, err := tracing.DecodeNote(body)
	if err != nil {
		return
	}
	ts.mu.Lock()
	defer ts.mu.Unlock()
	t := ts.known[note.Tx]
	if note.Stage == tracing.Preparing || note.Stage == tracing.Voting {
		t = ts.remember(now, note.Tx)
	}
	if t == nil {
		return
	}
	owns := from.Gateway || from.Initiator == t.owner
	switch {
	case note.Stage == tracing.Preparing && (t.owner == 0 || from.Initiator == note.Tx.Initiator):
		// A service that has joined prepares before the initiator does. Its span stands for the
		// transaction until the initiator's replaces it.
		t.transaction, t.owner = note.Span, from.Initiator
	case note.Stage == tracing.Voting:
		t.vote, t.voter = note.Span, from.Initiator
	case note.Stage == tracing.Decided && owns:
		t.expires = now.Add(keepDecided)
	case note.Stage == tracing.Finished && owns:
		delete(ts.known, note.Tx)
	}
}

// Transaction returns the span of a sampled transaction, or one that is not valid.
func (ts *Traces) Transaction(id wire.TxID) trace.SpanContext {
	if ts == nil {
		return trace.SpanContext{}
	}
	ts.mu.Lock()
	defer ts.mu.Unlock()
	if t := ts.known[id]; t != nil {
		return t.transaction
	}
	return trace.SpanContext{}
}

// Received takes a message that this round deals with, and when it arrived.
func (ts *Traces) Received(at time.Time, from replica.Party, m wire.Message) {
	if ts == nil {
		return
	}
	ts.mu.Lock()
	defer ts.mu.Unlock()
	switch m := m.(type) {
	case wire.Decided:
		if t := ts.known[m.Tx]; t != nil && from.IsNode() {
			t.expires = at.Add(keepDecided)
		}
	case wire.Phase2a:
		if t := ts.known[m.Tx]; t != nil && !from.IsNode() {
			parent := t.transaction
			if t.voter == from.Initiator {
				parent = t.vote
			}
			if parent.IsValid() {
				ts.accepted = append(ts.accepted, acceptance{m.Tx, from.Initiator, parent, len(m.Votes), at})
			}
		}
	}
}

// Synced takes a round whose records are on disk.
func (ts *Traces) Synced(now time.Time, out replica.Output) {
	if ts == nil {
		return
	}
	ts.mu.Lock()
	defer ts.mu.Unlock()
	type ballotZero struct {
		tx   wire.TxID
		from wire.Incarnation
	}
	taken := make(map[ballotZero]bool)
	for _, s := range out.Sends {
		switch m := s.Message.(type) {
		case wire.Phase2b:
			if len(ts.accepted) > 0 {
				taken[ballotZero{m.Tx, s.To.Initiator}] = true
			}
		case wire.Phase1a:
			if t := ts.remember(now, m.Tx); t != nil && t.ledSince.IsZero() {
				t.ledSince = now
			}
		}
	}
	for _, a := range ts.accepted {
		ts.accept(now, a, taken[ballotZero{a.tx, a.from}], len(out.Records))
	}
	ts.accepted = ts.accepted[:0]
	for _, d := range out.Recovered {
		ts.recovered(now, d)
	}
	if now.After(ts.expireAt) {
		ts.expireAt = now.Add(expireEvery)
		maps.DeleteFunc(ts.known, func(_ wire.TxID, t *traced) bool { return now.After(t.expires) })
	}
}

func (ts *Traces) accept(now time.Time, a acceptance, taken bool, batch int) {
	_, span := ts.tracer.Start(trace.ContextWithRemoteSpanContext(context.Background(), a.parent), "paxoscommit.accept",
		trace.WithSpanKind(trace.SpanKindServer), trace.WithTimestamp(a.received),
		trace.WithAttributes(tracing.KeyTransaction.String(a.tx.String()), tracing.KeyVotes.Int(a.votes), tracing.KeyBatch.Int(batch)))
	if !taken {
		span.SetStatus(codes.Error, "refused")
	}
	span.End(trace.WithTimestamp(now))
}

// recovered makes the span of a recovery. That starts a trace of its own, with a link to the
// transaction's, which may have ended long ago.
func (ts *Traces) recovered(now time.Time, d wire.Decided) {
	if t := ts.known[d.Tx]; t != nil {
		t.recovery = tracing.Start(context.Background(), ts.tracer, "paxoscommit.recover", trace.WithTimestamp(t.ledSince), t.link())
		t.recovery.Of(d.Tx).WithOutcome(d.Decision.Outcome).End(nil)
		t.expires = now.Add(keepDecided)
	}
}

func (t *traced) link() trace.SpanStartOption {
	if !t.transaction.IsValid() {
		return trace.WithLinks()
	}
	return trace.WithLinks(trace.Link{SpanContext: t.transaction})
}

// Finish starts the span in which the node finishes a branch: under its own recovery,
// or else linked to the transaction.
func (ts *Traces) Finish(ctx context.Context, resource string, xid wire.XID, outcome wire.Outcome) tracing.Span {
	if ts == nil {
		return tracing.Span{}
	}
	ts.mu.Lock()
	defer ts.mu.Unlock()
	switch t := ts.known[xid.Tx]; {
	case t != nil && t.recovery.Sampled():
		return t.recovery.Finish(ctx, resource, xid, outcome)
	case t != nil && t.transaction.IsValid():
		return tracing.Start(ctx, ts.tracer, tracing.NameFinish, t.link()).OfBranch(resource, xid).WithOutcome(outcome)
	default:
		return tracing.Span{}
	}
}
