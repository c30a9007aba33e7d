// Package tracing makes the spans of a transaction with the OpenTelemetry API alone, so
// that the SDK can link it. With tracing off it allocates nothing, unlike the API's own
// spans that do nothing.
//
// A span holds ids, resources' names and fixed words. It never holds the text of an
// error, which may quote a row or a password.
package tracing

import (
	"context"
	"net/http"
	"reflect"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/trace"
	"go.opentelemetry.io/otel/trace/noop"

	"github.com/paxoscommit/paxoscommit/internal/base/txstats"
	"github.com/paxoscommit/paxoscommit/wire"
)

// Scope names the instrumentation, for metrics too.
const Scope = "github.com/paxoscommit/paxoscommit"

// The attributes of spans.
const (
	KeyTransaction attribute.Key = "paxoscommit.transaction.id"
	KeyOutcome     attribute.Key = "paxoscommit.outcome"
	KeyReason      attribute.Key = "paxoscommit.reason"
	KeyResource    attribute.Key = "paxoscommit.resource"
	KeyXID         attribute.Key = "paxoscommit.xid"
	KeyVotes       attribute.Key = "paxoscommit.votes"
	KeyBatch       attribute.Key = "paxoscommit.batch.size"
)

// Tracer returns p's tracer, or the global provider's if p is nil. It returns nil if
// tracing is off.
func Tracer(p trace.TracerProvider) trace.Tracer {
	if p == nil {
		p = otel.GetTracerProvider()
		// The API has no other way to tell that nobody has set one.
		if t := reflect.TypeOf(p); t.Kind() == reflect.Pointer && t.Elem().PkgPath() == "go.opentelemetry.io/otel/internal/global" {
			return nil
		}
	}
	if _, off := p.(noop.TracerProvider); off {
		return nil
	}
	return p.Tracer(Scope)
}

// A Span that is zero stands for tracing being off, and its methods do nothing.
type Span struct {
	tracer trace.Tracer
	span   trace.Span
}

// Start starts a span under the one in ctx, unless tracer is nil.
func Start(ctx context.Context, tracer trace.Tracer, name string, opts ...trace.SpanStartOption) Span {
	if tracer == nil {
		return Span{}
	}
	_, span := tracer.Start(ctx, name, opts...)
	return Span{tracer, span}
}

func (s Span) recording() bool { return s.span != nil && s.span.IsRecording() }

// Sampled reports whether the span will be exported. It holds after End too.
func (s Span) Sampled() bool { return s.span != nil && s.span.SpanContext().IsSampled() }

// Context returns what identifies the span.
func (s Span) Context() trace.SpanContext {
	if s.span == nil {
		return trace.SpanContext{}
	}
	return s.span.SpanContext()
}

// Into returns a context in which s is the current span.
func (s Span) Into(ctx context.Context) context.Context {
	if s.span == nil {
		return ctx
	}
	return trace.ContextWithSpan(ctx, s.span)
}

// Child starts a span under s, if s is sampled.
func (s Span) Child(ctx context.Context, name string) Span {
	if !s.Sampled() {
		return Span{}
	}
	return Start(s.Into(ctx), s.tracer, name)
}

// Prepare starts the span of a branch's prepare.
func (s Span) Prepare(ctx context.Context, resource string, xid wire.XID) Span {
	return s.Child(ctx, "paxoscommit.prepare").OfBranch(resource, xid)
}

// NameFinish names the span in which a branch is told its outcome.
const NameFinish = "paxoscommit.finish"

// Finish starts the span in which a branch is told its outcome.
func (s Span) Finish(ctx context.Context, resource string, xid wire.XID, outcome wire.Outcome) Span {
	return s.Child(ctx, NameFinish).OfBranch(resource, xid).WithOutcome(outcome)
}

// Vote starts the span from the sending of votes until the outcome is known.
func (s Span) Vote(ctx context.Context) Span { return s.Child(ctx, "paxoscommit.vote") }

// Of names the span's transaction, and returns s.
func (s Span) Of(id wire.TxID) Span {
	if s.recording() {
		s.span.SetAttributes(KeyTransaction.String(id.String()))
	}
	return s
}

// OfBranch names the span's branch, and returns s.
func (s Span) OfBranch(resource string, xid wire.XID) Span {
	if s.recording() {
		s.span.SetAttributes(KeyResource.String(resource), KeyXID.String(xid.String()))
	}
	return s
}

// WithOutcome names an outcome, and returns s.
func (s Span) WithOutcome(outcome wire.Outcome) Span {
	if s.recording() {
		s.span.SetAttributes(KeyOutcome.String(outcome.String()))
	}
	return s
}

// WithEnding says how the transaction ended. Anything but a commit is an error.
func (s Span) WithEnding(e txstats.Ending) Span {
	if s.recording() {
		s.span.SetAttributes(KeyOutcome.String(e.Outcome()), KeyReason.String(e.Reason()))
		if e != txstats.Committed {
			s.span.SetStatus(codes.Error, e.Outcome()+": "+e.Reason())
		}
	}
	return s
}

// End ends the span. It records only whether err is nil.
func (s Span) End(err error) { s.EndOK(err == nil) }

// EndOK ends the span, as a failure unless ok.
func (s Span) EndOK(ok bool) {
	if s.span == nil {
		return
	}
	if !ok {
		s.span.SetStatus(codes.Error, "failed")
	}
	s.span.End()
}

// Inject adds the W3C trace context to a request's headers, unless they have one. It names
// the span in ctx if that belongs to the same trace as s, and otherwise s.
func (s Span) Inject(ctx context.Context, h http.Header) {
	if s.span == nil || h.Get("Traceparent") != "" {
		return
	}
	if trace.SpanContextFromContext(ctx).TraceID() != s.Context().TraceID() {
		ctx = s.Into(ctx)
	}
	propagation.TraceContext{}.Inject(ctx, propagation.HeaderCarrier(h))
}

// Extract returns the request's context with its caller's W3C trace context, unless it
// has a span already.
func Extract(r *http.Request) context.Context {
	if trace.SpanContextFromContext(r.Context()).IsValid() {
		return r.Context()
	}
	return propagation.TraceContext{}.Extract(r.Context(), propagation.HeaderCarrier(r.Header))
}
