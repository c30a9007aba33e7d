// Package plain is an application's side of plain two-phase commit, which the
// benchmark and the demo compare Paxos Commit with. It shares the SDK's
// transport and its work on branches, so that only the decision differs.
package plain

import (
	"math"

	"github.com/paxoscommit/paxoscommit/internal/base/pack"
	"github.com/paxoscommit/paxoscommit/internal/base/transport"
	"github.com/paxoscommit/paxoscommit/internal/twopc"
	"github.com/paxoscommit/paxoscommit/wire"
)

// Protocol is what an application and a coordinator speak.
var Protocol = transport.Protocol[Message]{
	Name:          "2pc",
	Version:       1,
	OldestVersion: 1,
	NewCodec:      func() transport.Codec[Message] { return new(codec) },
}

// A Message is one of twopc's, from or to some of a transaction's participants.
//
// The hello and the welcome have no Kind. The welcome's Tx holds the coordinator's
// tag and, as Initiator, a session that lasts as long as the connection.
type Message struct {
	Kind         twopc.Message
	Tx           wire.TxID
	Participants twopc.Set
}

const fields = 7

type codec struct {
	w pack.Writer
	r pack.Reader
}

func (c *codec) Append(dst []byte, m Message) []byte {
	c.w.Reset(dst)
	c.w.Array(fields)
	c.w.Uint(uint64(m.Kind))
	c.w.Uint(uint64(m.Participants))
	c.w.Uint(uint64(m.Tx.Cluster))
	c.w.Uint(uint64(m.Tx.Initiator))
	c.w.Uint(m.Tx.Counter)
	c.w.Uint(uint64(m.Tx.StartMs))
	c.w.Uint(uint64(m.Tx.TimeoutMs))
	return c.w.Output()
}

func (c *codec) Decode(data []byte) (Message, error) {
	const max48 = 1<<48 - 1
	c.r.Reset(data)
	extra := c.r.Struct(fields)
	m := Message{
		Kind:         twopc.Message(c.r.Uint(uint64(twopc.DecisionReq))),
		Participants: twopc.Set(c.r.Uint(math.MaxUint64)),
		Tx: wire.TxID{
			Cluster:   wire.Tag(c.r.Uint(max48)),
			Initiator: wire.Incarnation(c.r.Uint(math.MaxUint64)),
			Counter:   c.r.Uint(max48),
			StartMs:   int64(c.r.Uint(max48)),
			TimeoutMs: uint32(c.r.Uint(math.MaxUint32)),
			Caller:    wire.CallerSDK,
		},
	}
	c.r.Skip(extra)
	return m, c.r.Finish()
}
