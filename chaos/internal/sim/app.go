package sim

import (
	"fmt"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/internal/core/session"
	"github.com/paxoscommit/paxoscommit/internal/core/sweep"
	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	redialEvery = 50 * time.Millisecond
	// silentLimit is when the transport gives up on a connection.
	silentLimit = 6 * time.Second
)

// An app drives a session as the SDK does, or as a node's gateway does. Each life is a new incarnation.
type app struct {
	process
	incarnation wire.Incarnation
	session     *session.Session
	links       [maxHosts]link // by store
	gateway     bool
	waiting     map[*session.Txn]func()
	busy        int // transactions under way
}

type link struct {
	nodeLife int // zero if not connected
	workedAt time.Duration
}

func newApp(w *world, i int) *app {
	a := &app{gateway: i >= w.plan.apps}
	a.process = w.newProcess(fmt.Sprint("app", i+1), a.boots, a.dies)
	return a
}

func (a *app) boots() {
	a.incarnation = wire.Incarnation(a.host*1000 + a.life)
	a.session = session.New(a.w.founding, a.incarnation)
	a.links, a.waiting, a.busy = [maxHosts]link{}, make(map[*session.Txn]func()), 0
	a.every(redialEvery, a.redial)
	a.every(session.Tick, func() {
		a.session.Tick(a.clock())
		a.flush()
	})
	for range a.w.plan.workers {
		a.rest()
	}
	if a.w.plan.private && !a.gateway {
		a.keep(a.w.resources[len(a.w.resources)-1])
	}
}

// keep finishes the branches of a resource that the nodes cannot reach.
func (a *app) keep(r *resource) {
	k := a.session.Keep(a.clock(), r.name)
	a.flush()
	a.every(5*session.Tick, func() {
		for o, ok := k.Next(); ok; o, ok = k.Next() {
			r.finishFor(&a.process, o.XID, o.Outcome, func(error) { k.Done(o.XID) })
		}
		if request, due := k.Begin(a.clock()); due {
			r.listFor(&a.process, request, func(result sweep.Result, ok bool) {
				if !ok {
					k.Failed(a.clock())
				} else if _, err := k.Listed(a.clock(), result); err != nil {
					a.w.logf("%s refuses a listing of %s: %v", a.name, r.name, err)
				}
				a.flush()
			})
		}
	})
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
		l, reachable := &a.links[n.store], n.running() && a.w.net.open(&a.process, &n.process)
		switch {
		case reachable && l.nodeLife == 0:
			a.session.Follow(a.clock(), n.disk.state.Members)
			a.flush()
			if !a.up {
				return
			} else if _, member := n.disk.state.Members.Acceptor(n.store); !member || !n.replica.Serving() {
				continue
			}
			*l = link{nodeLife: n.life, workedAt: a.w.now}
			a.tell(n, 0, (*replica.Replica).Connected)
			a.session.Connected(a.clock(), n.store, max(n.wallMs(), n.disk.state.FenceMs))
			a.flush()
		case reachable && l.nodeLife == n.life:
			l.workedAt = a.w.now
		case reachable || a.w.now-l.workedAt > silentLimit:
			a.hangUp(n)
		}
		if !a.up {
			return
		}
	}
}

func (a *app) hangUp(n *node) {
	if a.links[n.store].nodeLife != 0 {
		a.links[n.store] = link{}
		a.tell(n, 0, (*replica.Replica).Disconnected)
		a.session.Disconnected(a.clock(), n.store)
		a.flush()
	}
}

func (a *app) receiver(from *node) func(wire.Message) {
	life := a.life
	return func(m wire.Message) {
		if a.life == life && a.links[from.store].nodeLife != 0 {
			a.session.Step(a.clock(), from.store, m)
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
		to := a.w.node(s.To)
		a.w.oracle.appSent(s.Message)
		a.w.transmit(&a.process, &to.process, s.Message, to.receiver(replica.Party{Initiator: a.incarnation, Gateway: a.gateway}))
	}
	for _, t := range out.Ready {
		if then := a.waiting[t]; then != nil {
			delete(a.waiting, t)
			a.after(0, then)
		}
	}
}

func (a *app) rest() {
	a.after(a.w.upTo(a.w.plan.pause), func() {
		switch {
		case a.w.calm:
		case !a.session.CanCommit(a.clock()):
			a.rest()
		case a.gateway:
			a.register()
		default:
			a.begin()
		}
	})
}
