package client

import (
	"context"
	"errors"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/tracing"
	"github.com/paxoscommit/paxoscommit/internal/base/txstats"
	"github.com/paxoscommit/paxoscommit/internal/sdk/agent"
	"github.com/paxoscommit/paxoscommit/wire"
)

// blame notes why the transaction aborts, if it does. The first reason stands.
func (tx *Tx) blame(e txstats.Ending) {
	if tx.reason == txstats.Committed {
		tx.reason = e
	}
}

// blameFor blames whatever interrupted an operation that failed with cause: the deadline, the
// application, or nodes that are unavailable. If nothing did, it blames fallback.
func (tx *Tx) blameFor(ctx context.Context, cause error, fallback txstats.Ending) {
	switch {
	case errors.Is(ctx.Err(), context.DeadlineExceeded):
		tx.blame(txstats.AbortedByDeadline)
	case ctx.Err() != nil, errors.Is(cause, agent.ErrClosed), errors.Is(cause, context.Canceled):
		tx.blame(txstats.AbortedByApplication)
	case errors.Is(cause, ErrUnavailable):
		tx.blame(txstats.AbortedUnavailable)
	case errors.Is(cause, context.DeadlineExceeded):
		tx.blame(txstats.AbortedByDeadline)
	default:
		tx.blame(fallback)
	}
}

// ending returns how the statistics count a transaction that has ended.
func (tx *Tx) ending() txstats.Ending {
	switch {
	case tx.result == nil:
		return txstats.Committed
	case errors.Is(tx.result, ErrAborted):
		tx.blame(txstats.AbortedByApplication)
		return tx.reason
	case errors.Is(tx.result, ErrUnavailable):
		return txstats.UnknownUnavailable
	default:
		return txstats.UnknownInterrupted
	}
}

// record ends the span of a transaction that has ended, and counts it unless another
// process began it.
func (tx *Tx) record(endingSince time.Time) {
	span := tx.branches.Span
	if !tx.joined {
		tx.client.agent.Count(tx.ending(), time.Since(endingSince))
	}
	if !tx.joined || errors.Is(tx.result, ErrAborted) { // a join that has voted knows no outcome yet
		span.WithEnding(tx.ending())
	}
	span.End(nil)
}

func (c *Client) startSpan(ctx context.Context, name string) tracing.Span {
	return tracing.Start(ctx, tracing.Tracer(c.spans), name)
}

// traceEnd lets the nodes forget the trace, unless a recovery may yet need it.
func (tx *Tx) traceEnd(outcome wire.Outcome) {
	if !tx.branches.Span.Sampled() || outcome == wire.Undecided {
		return
	}
	finished := !tx.joined && !tx.branches.Shared()
	for i := range tx.branches.Len() {
		finished = finished && tx.branches.Acknowledged(i)
	}
	tx.client.agent.Trace(tracing.Last(finished), tx.branches.ID, tx.branches.Span)
}
