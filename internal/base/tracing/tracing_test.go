package tracing

import (
	"testing"

	"go.opentelemetry.io/otel/trace"
	"go.opentelemetry.io/otel/trace/noop"

	"github.com/paxoscommit/paxoscommit/internal/base/txstats"
	"github.com/paxoscommit/paxoscommit/wire"
)

func TestWithTracingOffNothingIsAllocated(t *testing.T) {
	ctx := t.Context()
	for _, provider := range []trace.TracerProvider{nil, noop.NewTracerProvider()} {
		allocations := testing.AllocsPerRun(100, func() {
			s := Start(ctx, Tracer(provider), "test").Of(wire.TxID{})
			s.Prepare(s.Into(ctx), "a", wire.XID{}).End(nil)
			s.Vote(ctx).End(nil)
			s.Finish(ctx, "a", wire.XID{}, wire.Committed).End(nil)
			s.WithEnding(txstats.Committed).End(nil)
		})
		if allocations != 0 {
			t.Errorf("with %T, a transaction allocates %v times", provider, allocations)
		}
	}
}

func TestANoteArrivesWholeOrNotAtAll(t *testing.T) {
	id, err := wire.ParseTxID("pc-1x7kq0f3ab-1-mjf3k2a1-n5c-s2kd81hq0zt4w-1")
	if err != nil {
		t.Fatal(err)
	}
	sent := Note{Voting, id, trace.NewSpanContext(trace.SpanContextConfig{
		TraceID: trace.TraceID{1}, SpanID: trace.SpanID{2}, TraceFlags: trace.FlagsSampled, Remote: true,
	})}
	body := sent.Encode()
	if got, err := DecodeNote(body); err != nil || got.Stage != Voting || got.Tx != id || !got.Span.Equal(sent.Span) {
		t.Errorf("got %+v, %v", got, err)
	}
	for size := range body {
		if _, err := DecodeNote(body[:size]); err == nil {
			t.Errorf("its first %d bytes are taken", size)
		}
	}
	if _, err := DecodeNote(Note{Tx: id}.Encode()); err == nil {
		t.Error("a note with no span is taken")
	}
}
