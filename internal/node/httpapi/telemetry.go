package httpapi

import (
	"context"
	"net/http"
	"slices"
	"sync"
	"time"

	"go.opentelemetry.io/otel/trace"

	"github.com/paxoscommit/paxoscommit/internal/base/tracing"
	"github.com/paxoscommit/paxoscommit/internal/base/txstats"
	"github.com/paxoscommit/paxoscommit/wire"
)

// Telemetry is where a gateway's counts and spans go. Any of it may be nil.
type Telemetry struct {
	Counts *txstats.Counter
	Tracer trace.Tracer
	// Transaction returns the span in which a sampled transaction began, on any node.
	Transaction func(wire.TxID) trace.SpanContext
}

// A call is one request that begins or ends a transaction.
type call struct {
	request *http.Request
	ctx     context.Context // for spans only
	span    tracing.Span
	began   time.Time
	reason  string // the caller's own, for an abort
}

// newCall continues the caller's trace. Failing that, it continues the transaction's.
func (g *Gateway) newCall(r *http.Request, name string) call {
	c := call{request: r, ctx: r.Context(), began: time.Now()}
	t := g.cfg.Telemetry
	if t.Tracer == nil {
		return c
	}
	c.ctx = tracing.Extract(r)
	id, err := pathID(r)
	if err == nil && !trace.SpanContextFromContext(c.ctx).IsValid() {
		c.ctx = trace.ContextWithRemoteSpanContext(c.ctx, t.Transaction(id))
	}
	c.span = tracing.Start(c.ctx, t.Tracer, name, trace.WithSpanKind(trace.SpanKindServer))
	if err == nil {
		c.span.Of(id)
	}
	return c
}

// traced wraps a handler so that each request has a call, whose span ends with the request.
func traced(name string, answer func(*Gateway, call, *http.Request) (any, error)) func(*Gateway, *http.Request) (any, error) {
	return func(g *Gateway, r *http.Request) (any, error) {
		c := g.newCall(r, name)
		reply, err := answer(g, c, r)
		c.span.End(err)
		return reply, err
	}
}

// recentIDs remembers the last transactions that were counted, since requests that run
// at once may each see one undecided. Later ones find it decided, and count nothing.
type recentIDs struct {
	mu   sync.Mutex
	ids  [maxInFlight]wire.TxID
	next int
}

// first remembers id, and reports whether it is new.
func (c *recentIDs) first(id wire.TxID) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if slices.Contains(c.ids[:], id) {
		return false
	}
	c.ids[c.next] = id
	c.next = (c.next + 1) % len(c.ids)
	return true
}

// count counts a transaction, which has the zero id if it never began.
func (g *Gateway) count(id wire.TxID, e txstats.Ending, took time.Duration) {
	if counts := g.cfg.Telemetry.Counts; counts != nil && (id == wire.TxID{} || g.counted.first(id)) {
		counts.Count(e, took)
	}
}

// record counts a transaction that this request found undecided and tried to end. e is how
// to count an abort with no better explanation. An abort at the deadline is left to
// Aborted, since there may never be a request for such a transaction.
func (g *Gateway) record(c call, tx snapshot, e txstats.Ending) {
	switch {
	case tx.Outcome == wire.Committed:
		e = txstats.Committed
	case tx.Outcome == wire.Undecided && g.agent.Unavailable() != nil:
		e = txstats.UnknownUnavailable
	case tx.Outcome == wire.Undecided:
		e = txstats.UnknownInterrupted
	case tx.late():
		c.span.WithEnding(txstats.AbortedByDeadline)
		return
	case tx.Refusal != 0:
		e = txstats.AbortedUnavailable
	}
	c.span.WithEnding(e)
	g.count(tx.ID, e, time.Since(c.began))
}
