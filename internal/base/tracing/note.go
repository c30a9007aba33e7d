package tracing

import (
	"math"

	"go.opentelemetry.io/otel/trace"

	"github.com/paxoscommit/paxoscommit/internal/base/pack"
	"github.com/paxoscommit/paxoscommit/wire"
)

// Topic marks the out-of-band message (wire.Aside) whose body is an encoded Note.
const Topic = "trace"

// A Stage is how far a sampled transaction has come. The numbers are sent.
type Stage uint8

// The stages.
const (
	Preparing Stage = iota // its branches are about to prepare; the span is the transaction's
	Voting                 // the sender's votes follow; the span is theirs
	Decided                // the outcome is known, and a branch may be left to others
	Finished               // nothing is left to do
)

// Last returns the stage of a transaction whose sender has done its part.
func Last(allFinished bool) Stage {
	if allFinished {
		return Finished
	}
	return Decided
}

// A Note tells the nodes of a sampled transaction, so that their spans can join its trace.
type Note struct {
	Stage Stage
	Tx    wire.TxID
	Span  trace.SpanContext
}

const maxID = 64

// Encode returns the body of an out-of-band message.
func (n Note) Encode() []byte {
	var w pack.Writer
	traceID, spanID := n.Span.TraceID(), n.Span.SpanID()
	w.Reset(make([]byte, 0, 2*maxID))
	w.Array(4)
	w.Uint(uint64(n.Stage))
	w.String(n.Tx.String())
	w.Bytes(traceID[:])
	w.Bytes(spanID[:])
	return w.Output()
}

// DecodeNote is the inverse of Encode. The span comes back as remote and sampled.
func DecodeNote(body []byte) (n Note, err error) {
	var r pack.Reader
	r.Reset(body)
	extra := r.Struct(4)
	n.Stage = Stage(r.Uint(math.MaxUint8))
	n.Tx, err = wire.ParseTxID(r.String(maxID))
	if err != nil {
		r.Failf("%w", err)
	}
	span := trace.SpanContextConfig{TraceFlags: trace.FlagsSampled, Remote: true}
	size := copy(span.TraceID[:], r.Bytes(len(span.TraceID))) + copy(span.SpanID[:], r.Bytes(len(span.SpanID)))
	n.Span = trace.NewSpanContext(span)
	if size != len(span.TraceID)+len(span.SpanID) || !n.Span.IsValid() {
		r.Failf("the note names no span")
	}
	r.Skip(extra)
	return n, r.Finish()
}
