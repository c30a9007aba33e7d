package replica

import (
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	// silence is how long a connected initiator may send nothing and still be seen.
	silence = 2 * time.Second
	// askEvery is how often a node that cannot see an initiator polls its peers.
	askEvery = 250 * time.Millisecond
	// remember is how long an absent initiator's entry lasts. A verdict is then
	// reached afresh, so it is not final for one that only the peers see again.
	remember = 3 * time.Second
)

// A watch tells which initiators are gone. One is gone when a majority cannot see
// it, for then it could not commit either. A false alarm may abort an undecided
// transaction, and nothing worse.
type watch struct {
	self    ballot.Acceptor
	nodes   int
	byID    map[wire.Incarnation]*initiator
	order   []*initiator
	changed bool          // a review may find something new
	calmAt  time.Duration // until then nobody is found gone
}

type initiator struct {
	id        wire.Incarnation
	connected bool
	heardAt   time.Duration
	expires   time.Duration
	suspicion
}

type suspicion struct {
	askAt time.Duration
	blind ballot.Set // who cannot see the initiator, in the current poll
	gone  bool
}

func newWatch() watch { return watch{byID: make(map[wire.Incarnation]*initiator)} }

// seat starts every poll again, among the members of a new epoch.
func (w *watch) seat(self ballot.Acceptor, nodes int) {
	w.self, w.nodes = self, nodes
	for _, in := range w.order {
		in.suspicion = suspicion{}
	}
}

func (in *initiator) seen(now time.Duration) bool { return in.connected && now-in.heardAt < silence }

func (w *watch) entry(now time.Duration, id wire.Incarnation) *initiator {
	in := w.byID[id]
	if in == nil {
		in = &initiator{id: id, expires: now + remember}
		w.byID[id], w.order, w.changed = in, append(w.order, in), true
	}
	return in
}

func (w *watch) connected(now time.Duration, id wire.Incarnation) {
	w.entry(now, id).connected = true
	w.heard(now, id)
}

func (w *watch) disconnected(now time.Duration, id wire.Incarnation) {
	in := w.entry(now, id)
	in.connected, in.expires, w.changed = false, now+remember, true
}

func (w *watch) heard(now time.Duration, id wire.Incarnation) {
	if in := w.byID[id]; in != nil && in.connected {
		in.heardAt, in.suspicion = now, suspicion{}
	}
}

// excuse is for when the node itself has stalled: the silence was its own.
func (w *watch) excuse(now time.Duration) {
	for _, in := range w.order {
		if !in.gone {
			in.heardAt = now
		}
	}
}

func (w *watch) sees(now time.Duration, id wire.Incarnation) bool {
	in := w.byID[id]
	return in != nil && in.seen(now)
}

// gone returns the verdict so far, and starts watching an unknown initiator.
func (w *watch) gone(now time.Duration, id wire.Incarnation) bool { return w.entry(now, id).gone }

// report takes a peer's word.
func (w *watch) report(now time.Duration, from ballot.Acceptor, m wire.Sighting) {
	if in := w.byID[m.Initiator]; in != nil && !in.seen(now) {
		if in.blind = in.blind.Without(from); !m.Alive {
			in.blind, w.changed = in.blind.With(from), true
		}
	}
}

// review asks about the initiators that this node cannot see, and reports
// whether one has just been found gone.
func (w *watch) review(now time.Duration, ask func(wire.Incarnation)) (alarm bool) {
	w.changed = false
	w.order = slices.DeleteFunc(w.order, func(in *initiator) bool {
		if !in.connected && now >= in.expires {
			delete(w.byID, in.id)
			return true
		}
		if in.gone || in.seen(now) || now < w.calmAt {
			return false
		}
		if now >= in.askAt && !in.blind.With(w.self).IsMajority(w.nodes) {
			in.askAt, in.blind = now+askEvery, 0
			ask(in.id)
		}
		if in.blind.With(w.self).IsMajority(w.nodes) {
			in.gone, in.expires, alarm = true, now+remember, true
		}
		return false
	})
	return alarm
}
