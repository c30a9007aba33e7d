// Package replica is a whole node as one state machine: the acceptor, the
// recovery leader, the watch on initiators, and a sweep for each resource. It has
// no goroutine, socket or clock, so the real node and the simulator both run it.
//
// The owner works in rounds: Advance, any number of events, then Ready, whose
// Output it carries out before the next round.
package replica

import (
	"time"

	"github.com/paxoscommit/paxoscommit/acceptor"
	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/clustertime"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// Tick is the longest that the owner should let pass between rounds.
const Tick = 20 * time.Millisecond

const (
	heartbeatEvery = 500 * time.Millisecond
	// flushEvery is how long a write that nobody waits for may wait for company.
	flushEvery = time.Second
)

// Config is what a Replica needs from its node.
type Config struct {
	Members   wire.Membership
	Self      ballot.Acceptor
	Boot      uint32 // durable, and greater than at any earlier start
	Resources []string
	// Live holds every stored record that is not closed.
	Live []*acceptor.Record
	// Closed reads a closed record from the store. It returns nil if there is none.
	Closed func(wire.TxID) (*acceptor.Record, error)
}

// A Party is a node or, if Initiator is not zero, an application.
type Party struct {
	Node      ballot.Acceptor
	Initiator wire.Incarnation
}

// IsNode reports whether p is a node.
func (p Party) IsNode() bool { return p.Initiator == 0 }

// A Send is a message and its receiver, which may be the node itself.
type Send struct {
	To      Party
	Message wire.Message
}

// An Order is a sweep's order for the resource at an index of Config.Resources.
type Order struct {
	Resource int
	rm.Order
}

// Output is the result of a round, valid until the next begins. Nothing else in
// it may be acted on until Records are synced to disk.
type Output struct {
	Records []*acceptor.Record
	Forced  int // how many of the round's replies needed a write
	Sends   []Send
	Lists   []int   // resources to list; answer with Listed or ListFailed
	Orders  []Order // answer with Done
	// Recovered reports the decisions that this node has just established.
	Recovered []wire.Decided
}

// A Replica is the state of one node.
type Replica struct {
	cfg   Config
	nodes int

	now    time.Duration
	wallMs int64
	clock  clustertime.Clock
	alive  ballot.Set
	// syncTime is the length of the last round that wrote, give or take a Tick.
	syncTime time.Duration

	table   table
	ballots ballot.Source
	leading int
	watch   watch
	sweeps  []*rm.Sweep

	reviewAt, heartbeatAt time.Duration
	out                   Output
}

// New returns the Replica of a node that has just started.
func New(cfg Config) *Replica {
	nodes := len(cfg.Members.Nodes)
	r := &Replica{
		cfg:     cfg,
		nodes:   nodes,
		alive:   ballot.All(nodes),
		table:   newTable(cfg.Live, cfg.Closed),
		ballots: ballot.NewSource(cfg.Self, cfg.Boot),
		watch:   newWatch(cfg.Self, nodes),
	}
	r.cfg.Live = nil
	for range cfg.Resources {
		r.sweeps = append(r.sweeps, rm.NewSweep(cfg.Members))
	}
	return r
}

// Advance begins a round. now is the monotonic time since the node started, and
// wallMs its wall clock. alive is who seems to be running; it sets only who leads
// a recovery first.
func (r *Replica) Advance(now time.Duration, wallMs int64, alive ballot.Set) {
	if now-r.now > silence/2 {
		r.watch.excuse(now)
	}
	if len(r.out.Records) > 0 {
		r.syncTime = min(now-r.now, maxSyncTime)
	}
	r.now, r.wallMs, r.alive = now, wallMs, alive
	r.clock.Observe(now, r.cfg.Self, wallMs)
	o := &r.out
	*o = Output{o.Records[:0], 0, o.Sends[:0], o.Lists[:0], o.Orders[:0], o.Recovered[:0]}
}

// Step takes a message. It ignores what the sender has no right to say.
func (r *Replica) Step(from Party, m wire.Message) {
	if !from.IsNode() {
		r.watch.heard(r.now, from.Initiator)
	}
	switch m := m.(type) {
	case wire.Phase2a:
		// Applications propose at ballot 0 and nowhere else; nodes never do.
		if m.Bal.IsZero() != from.IsNode() {
			r.onPhase2a(from, m)
		}
	case wire.Finished:
		r.onFinished(m)
	case wire.Recover:
		r.onRecover(from, m)
	case wire.Heartbeat:
		r.send(from, wire.Pulse{Sent: m.Sent, WallMs: r.wallMs})
	default:
		if from.IsNode() {
			r.stepNode(from, m)
		}
	}
}

func (r *Replica) stepNode(from Party, m wire.Message) {
	switch m := m.(type) {
	case wire.Phase1a:
		r.onPhase1a(from, m)
	case wire.Phase1b:
		r.onPhase1b(from.Node, m)
	case wire.Phase2b:
		r.onPhase2b(from.Node, m)
	case wire.Refused:
		r.onRefused(m)
	case wire.Decided:
		r.onDecided(from, m)
	case wire.Pulse:
		r.clock.Pulse(r.now, from.Node, m)
	case wire.Suspect:
		r.send(from, wire.Sighting{Initiator: m.Initiator, Alive: r.watch.sees(r.now, m.Initiator)})
		r.watch.report(r.now, from.Node, wire.Sighting{Initiator: m.Initiator})
	case wire.Sighting:
		r.watch.report(r.now, from.Node, m)
	}
}

// Connected says that an application has connected.
func (r *Replica) Connected(id wire.Incarnation) { r.watch.connected(r.now, id) }

// Disconnected says that an application's connection has closed.
func (r *Replica) Disconnected(id wire.Incarnation) { r.watch.disconnected(r.now, id) }

// Ready ends a round. After an error, which comes from Config.Closed, the node
// must stop: it cannot know what it has promised.
func (r *Replica) Ready() (Output, error) {
	if r.now >= r.reviewAt || r.watch.changed {
		r.reviewInitiators()
	}
	if r.now >= r.reviewAt {
		r.reviewAt = r.now + Tick
		r.table.review(r.now, r.reviewTransaction)
	}
	if r.now >= r.heartbeatAt {
		r.heartbeatAt = r.now + heartbeatEvery
		r.sendPeers(wire.Heartbeat{Sent: r.now})
	}
	r.runSweeps()
	if r.table.err != nil {
		return Output{}, r.table.err
	}
	r.out.Records = r.table.flush(r.now, r.out.Records)
	return r.out, nil
}

// Unwritten returns the records that no round has had written yet. A node that is
// stopping may write them.
func (r *Replica) Unwritten() []*acceptor.Record { return r.table.flush(r.table.flushAt, nil) }

func (r *Replica) reviewInitiators() {
	if r.watch.review(r.now, func(id wire.Incarnation) { r.sendPeers(wire.Suspect{Initiator: id}) }) {
		r.reviewAt = r.now
		r.hurrySweeps()
	}
}

func (r *Replica) send(to Party, m wire.Message) { r.out.Sends = append(r.out.Sends, Send{to, m}) }

func (r *Replica) sendPeers(m wire.Message) {
	for a := range ballot.Acceptor(r.nodes) {
		if a != r.cfg.Self {
			r.send(Party{Node: a}, m)
		}
	}
}

func (r *Replica) sendAcceptors(m wire.Message) {
	r.sendPeers(m)
	r.send(Party{Node: r.cfg.Self}, m)
}
