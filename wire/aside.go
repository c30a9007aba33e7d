package wire

import (
	"slices"

	"github.com/paxoscommit/paxoscommit/internal/base/pack"
)

const maxAside = 768 << 10

// An Aside is an out-of-band message. It carries what is no part of the protocol:
// telemetry, and operators' questions and their answers. It decides nothing, and a
// receiver ignores a topic that it does not know.
type Aside struct {
	Topic string
	Body  []byte // at most 768 KiB
}

func (m Aside) encode(w *pack.Writer) {
	begin(w, kindAside)
	w.String(m.Topic)
	w.Bytes(m.Body)
}

func readAside(r *pack.Reader, _ *memos) Message {
	return Aside{readName(r), slices.Clone(r.Bytes(maxAside))}
}
