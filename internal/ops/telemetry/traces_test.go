package telemetry

import (
	"testing"
	"time"

	"go.opentelemetry.io/otel/trace"
	"go.opentelemetry.io/otel/trace/noop"

	"github.com/paxoscommit/paxoscommit/internal/base/tracing"
	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/wire"
)

func TestTheTableOfTracesIsBoundedAndEmpties(t *testing.T) {
	first, err := wire.ParseTxID("pc-1x7kq0f3ab-1-mjf3k2a1-n5c-s2kd81hq0zt4w-1")
	if err != nil {
		t.Fatal(err)
	}
	ts, now, last := NewTraces(noop.Tracer{}), time.Now(), first
	span := trace.NewSpanContext(trace.SpanContextConfig{TraceID: trace.TraceID{1}, SpanID: trace.SpanID{1}})
	for range maxTraced + 1 {
		ts.Note(now, replica.Party{Initiator: first.Initiator}, tracing.Note{Tx: last, Span: span}.Encode())
		last.Counter++
	}
	if len(ts.known) != maxTraced || !ts.Transaction(first).IsValid() {
		t.Fatalf("it holds %d, and of the oldest %v", len(ts.known), ts.Transaction(first))
	}
	ts.Synced(now.Add(time.Duration(first.TimeoutMs)*time.Millisecond+keepOpen+time.Second), replica.Output{})
	if len(ts.known) != 0 {
		t.Errorf("%d outlast their time", len(ts.known))
	}
}
