package sim

import (
	"encoding/binary"
	"time"

	"github.com/paxoscommit/paxoscommit/wire"
)

const maxHosts = 20

// A network is worse than TCP: it loses, repeats and reorders messages, and can
// deliver one to a later life of its receiver.
type network struct {
	hosts int
	cut   [maxHosts][maxHosts]bool // from, to
	codec wire.Codec
}

func (n *network) open(a, b *process) bool { return !n.cut[a.host][b.host] && !n.cut[b.host][a.host] }

// transmit sends m through the real codec, and hands what arrives to receive.
func (w *world) transmit(from, to *process, m wire.Message, receive func(wire.Message)) {
	_, notice := m.(wire.Notice)
	if w.net.cut[from.host][to.host] || (notice && w.plan.noNotices && from != to) || w.mishap(w.plan.loss) {
		if w.trace != nil {
			w.logf("%s -> %s loses %T%+v", from.name, to.name, m, m)
		}
		return
	}
	data := w.net.codec.Append(nil, m)
	arrive := func() {
		m, err := w.net.codec.Decode(data)
		if err != nil {
			violate("%s sent a message that does not decode: %v", from.name, err)
		}
		if w.trace != nil {
			w.logf("%s -> %s %T%+v", from.name, to.name, m, m)
		}
		w.digest.Write(binary.BigEndian.AppendUint64(data[:len(data):len(data)], uint64(w.now)))
		receive(m)
	}
	for copies := 0; copies == 0 || (copies < 3 && w.mishap(w.plan.repeat)); copies++ {
		w.after(w.flightTime(w.plan.delay), func() {
			if to.running() {
				arrive()
			} else if to.up {
				to.after(0, arrive)
			}
		})
	}
}

// flightTime draws how long something travels, which at the given rate is very long.
func (w *world) flightTime(lateRate int) time.Duration {
	if w.mishap(lateRate) {
		return w.anyScale(longestDelay)
	}
	return w.plan.latency/2 + w.upTo(w.plan.latency)
}
