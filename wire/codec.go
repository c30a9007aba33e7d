package wire

import (
	"fmt"

	"github.com/paxoscommit/paxoscommit/internal/base/pack"
)

// kind is the first field of every message. The numbers are part of the format.
type kind uint8

const (
	kindPhase1a kind = iota + 1
	kindPhase1b
	kindPhase2a
	kindPhase2b
	kindRefused
	kindDecided
	kindRecover
	kindFinished
	kindHeartbeat
	kindPulse
	kindSuspect
	kindSighting
	kindFounding
	kindHello
	kindWelcome
	kindStatusRequest
	kindStatus
	kindQuery
	kindReport
	kindForgotten
	kindUnfinished
	kindResources
	kindMembership
	kindProgress
	kindKeep
	kindKept
	kindPull
	kindPage
	kindChange
	kindChangeRefused
	kindChange1a
	kindChange1b
	kindChange2a
	kindChange2b
	kindAside
	kindRecall
	kindRecalled
	kindSwept
	kindOverride
	kindNotice
)

// A Codec turns messages into bytes and back. A message is a msgpack array of
// its kind and its fields; fields that a later version appends are skipped.
//
// The zero Codec is ready, and must not be copied after use. One Append and one
// Decode may run at the same time.
type Codec struct {
	w     pack.Writer
	r     pack.Reader
	memos memos
}

// Append appends the encoding of m to dst.
func (c *Codec) Append(dst []byte, m Message) []byte {
	c.w.Reset(dst)
	m.encode(&c.w)
	return c.w.Output()
}

// Decode returns the one message in data, and keeps no reference to data. It is
// safe on any input. Messages may share slices, which must not be modified.
func (c *Codec) Decode(data []byte) (Message, error) {
	r := &c.r
	r.Reset(data)
	fields := r.Struct(1)
	k := kind(r.Uint(255))
	var m Message
	switch {
	case k == 0 || int(k) >= len(decoders):
		r.Failf("unknown kind of message %d", k)
	case fields < decoders[k].fields:
		r.Failf("%d fields where message kind %d needs %d", fields, k, decoders[k].fields)
	default:
		m = decoders[k].decode(r, &c.memos)
		r.Skip(fields - decoders[k].fields)
	}
	if err := r.Finish(); err != nil {
		return nil, fmt.Errorf("malformed message: %w", err)
	}
	return m, nil
}

func begin(w *pack.Writer, k kind) {
	w.Array(1 + decoders[k].fields)
	w.Uint(uint64(k))
}
