package sim

import (
	"fmt"
	"time"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/replica"
	"github.com/paxoscommit/paxoscommit/internal/session"
	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	redialEvery = 50 * time.Millisecond
	// silentLimit is when the transport gives up on a connection.
	silentLimit = 6 * time.Second
)

// An app drives a session as the SDK does. Each life is a new incarnation.
type app struct {
	process
	incarnation wire.Incarnation
	session     *session.Session
	links       [ballot.MaxAcceptors]link
	waiting     map[*session.Txn]func()
	busy        int // transactions under way
}

type link struct {
	nodeLife int // zero if not connected
	workedAt time.Duration
}

func newApp(w *world, i int) *app {
	a := new(app)
	a.process = w.newProcess(fmt.Sprint("app", i+1), a.boots, a.dies)
	return a
}

func (a *app) boots() {
	a.incarnation = wire.Incarnation(a.host*1000 + a.life)
	a.session = session.New(a.w.members, a.incarnation)
	a.links, a.waiting, a.busy = [ballot.MaxAcceptors]link{}, make(map[*session.Txn]func()), 0
	a.every(redialEvery, a.redial)
	a.every(session.Tick, func() {
		a.session.Tick(a.clock())
		a.flush()
	})
	for range a.w.plan.workers {
		a.rest()
	}
}

// dies closes the connections, or leaves them to time out as a power cut does.
func (a *app) dies() {
	delay := pick(a.w.rng, 0, 0, silentLimit)
	for _, n := range a.w.nodes {
		a.tell(n, delay+a.w.flightTime(0), (*replica.Replica).Disconnected)
	}
}

func (a *app) tell(n *node, delay time.Duration, news func(*replica.Replica, wire.Incarnation)) {
	id := a.incarnation
	n.after(delay, func() { n.post(func() { news(n.replica, id) }) })
}

func (a *app) redial() {
	for _, n := range a.w.nodes {
		l, reachable := &a.links[n.id], n.running() && a.w.net.open(&a.process, &n.process)
		switch {
		case reachable && l.nodeLife == 0:
			*l = link{nodeLife: n.life, workedAt: a.w.now}
			a.tell(n, 0, (*replica.Replica).Connected)
			a.session.Connected(a.clock(), n.id, n.wallMs())
			a.flush()
		case reachable && l.nodeLife == n.life:
			l.workedAt = a.w.now
		case reachable || a.w.now-l.workedAt > silentLimit:
			a.hangUp(n)
		}
	}
}

func (a *app) hangUp(n *node) {
	if a.links[n.id].nodeLife != 0 {
		a.links[n.id] = link{}
		a.tell(n, 0, (*replica.Replica).Disconnected)
		a.session.Disconnected(a.clock(), n.id)
		a.flush()
	}
}

func (a *app) receiver(from *node) func(wire.Message) {
	life := a.life
	return func(m wire.Message) {
		if a.life == life && a.links[from.id].nodeLife != 0 {
			a.session.Step(a.clock(), from.id, m)
			a.flush()
		}
	}
}

// flush carries out the session's output. The application may crash between any
// two votes.
func (a *app) flush() {
	out := a.session.Drain()
	for _, s := range out.Sends {
		if _, vote := s.Message.(wire.Phase2a); vote && !a.survives() {
			return
		}
		if a.links[s.To].nodeLife == 0 {
			violate("%s sends to a node that it is not connected to", a.name)
		}
		a.send(a.incarnation, a.w.nodes[s.To], s.Message)
	}
	for _, t := range out.Decided {
		a.after(0, a.waiting[t])
	}
}

func (a *app) send(as wire.Incarnation, to *node, m wire.Message) {
	a.w.oracle.appSent(m)
	a.w.transmit(&a.process, &to.process, m, to.receiver(replica.Party{Initiator: as}))
}

func (a *app) rest() {
	a.after(a.w.upTo(a.w.plan.pause), func() {
		switch {
		case a.w.calm:
		case a.session.CanCommit(a.clock()):
			a.begin()
		default:
			a.rest()
		}
	})
}
