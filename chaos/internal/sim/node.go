package sim

import (
	"fmt"
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/internal/core/sweep"
	"github.com/paxoscommit/paxoscommit/wire"
)

// epochMs is the wall time at which every run starts.
const epochMs = 1_800_000_000_000

// A node drives a replica as internal/node does, with a disk in memory.
type node struct {
	process
	store  wire.StoreID // one more than its index in world.nodes
	skewMs int64
	rumour uint32 // the nodes that its gossip is wrong about

	replica *replica.Replica
	file    map[*resource]edit
	urls    map[int]*url // by the numbers of the replica's endpoints
	inbox   []func()
	asked   int // requests for a change that it has yet to read
	syncing bool
	fenceMs int64 // as synced before the round

	disk    *disk
	backup  *disk
	oldCopy bool // disk is the backup
}

func newNode(w *world, i int) *node {
	n := &node{store: wire.StoreID(i + 1), disk: newDisk(w.founding), file: make(map[*resource]edit)}
	n.process = w.newProcess(fmt.Sprint("n", i+1), n.boots, n.dies)
	return n
}

func (w *world) node(store wire.StoreID) *node { return w.nodes[store-1] }

func (n *node) boots() {
	n.disk.boot++
	cfg := replica.Config{
		Self: n.store, Boot: n.disk.boot, Run: wire.Incarnation(n.life), Writes: n.disk.writes, Retention: n.w.plan.retention,
		State: n.disk.state, Live: n.disk.live(), Store: n.disk, Resources: n.readFile(), Watched: n.w.watched(),
	}
	n.replica, n.inbox, n.asked, n.syncing = replica.New(cfg), nil, 0, false
	n.every(replica.Tick, n.round)
	if n.w.plan.lockWaits {
		n.every(reportEvery, n.reportWaits)
	}
	if n.w.plan.terms && slices.Contains(n.w.plan.faults, failOver) {
		n.every(announceEvery, n.announce)
	}
}

// announceEvery stands in for a message at each change, which this network might lose.
const announceEvery = 500 * time.Millisecond

func (n *node) announce() {
	m := wire.Resources{Resources: n.announced()}
	for _, peer := range n.disk.state.Members.Nodes {
		if peer.Store != n.store {
			n.send(replica.Send{To: replica.Party{Store: peer.Store}, Message: m})
		}
	}
	for _, a := range n.w.apps {
		n.send(replica.Send{To: replica.Party{Initiator: a.incarnation}, Message: m})
	}
}

// dies keeps any part of the write that was under way, and its state only with all.
func (n *node) dies() {
	if d := n.disk; n.w.chance(700) {
		d.writing = slices.DeleteFunc(d.writing, func(*record) bool { return n.w.chance(500) })
		d.nextState = nil
	}
	n.sync()
	for _, a := range n.w.apps {
		if n.w.chance(700) {
			a.after(n.w.flightTime(0), func() { a.hangUp(n) })
		}
	}
}

func (n *node) wallMs() int64 {
	return epochMs + (n.startedAt + n.clock()).Milliseconds() + n.skewMs
}

func (n *node) sync() {
	d := n.disk
	for _, rec := range d.writing {
		n.w.oracle.stored(n, d.records[rec.Tx], rec)
	}
	if d.nextState != nil {
		n.w.oracle.storedState(n, d.state, *d.nextState)
	}
	d.sync(n.w.chance(300))
}

func (n *node) post(event func()) {
	n.inbox = append(n.inbox, event)
	n.round()
}

func (n *node) receiver(from replica.Party) func(wire.Message) {
	return func(m wire.Message) { n.post(func() { n.replica.Step(from, m) }) }
}

func (n *node) round() {
	if n.syncing || !n.up {
		return
	}
	var alive ballot.Set
	for a, m := range n.disk.state.Members.Nodes {
		if n.w.node(m.Store).up != (n.rumour>>m.Store&1 == 1) {
			alive = alive.With(ballot.Acceptor(a))
		}
	}
	n.fenceMs = n.disk.state.FenceMs
	n.replica.Advance(n.clock(), n.wallMs(), alive)
	for _, event := range n.inbox {
		event()
	}
	n.inbox = n.inbox[:0]
	out, err := n.replica.Ready()
	if err != nil {
		violate("%s failed: %v", n.name, err)
	}
	if !out.Writes() {
		n.carryOut(out)
		return
	}
	n.disk.write(out)
	n.syncing = true
	n.after(n.w.plan.syncTime/2+n.w.upTo(n.w.plan.syncTime), func() {
		if !n.survives() {
			return
		}
		n.sync()
		if out.RaisesCounter {
			n.disk.writes++
		}
		n.syncing = false
		if n.disk.state.RolledBack {
			n.retire()
			return
		}
		n.carryOut(out)
		if n.up && len(n.inbox) > 0 {
			n.round()
		}
	})
}

func (n *node) carryOut(out replica.Output) {
	// A crash in mid-round lets only the first few messages out.
	last := len(out.Sends)
	sudden := (out.Writes() || len(out.Recovered) > 0) && n.w.mishap(n.w.plan.sudden)
	if sudden {
		last = n.w.rng.IntN(last + 1)
	}
	for _, s := range out.Sends[:last] {
		n.w.oracle.nodeSent(n, s.Message)
		n.send(s)
	}
	if sudden {
		n.crash()
		return
	}
	n.w.result.Recovered += len(out.Recovered)
	for _, c := range slices.Concat(out.Cases, out.Losses) {
		n.w.oracle.opened(n, c)
	}
	n.watchLocks(out)
	for _, l := range out.Lists {
		u := n.urls[l.Resource]
		before := u.moment()
		u.listFor(&n.process, l.Request, func(result sweep.Result, ok bool) {
			n.post(func() {
				if !ok {
					n.replica.ListFailed(l.Resource)
				} else if n.replica.Listed(l.Resource, result) == nil {
					u.listed.Store, u.listed.Term = result.Store, result.History.Term
					u.before = before
				}
			})
		})
	}
	for _, o := range out.Orders {
		n.urls[o.Resource].finishFor(&n.process, o.XID, o.Outcome, func(error) {
			n.post(func() { n.replica.Done(o) })
		})
	}
	n.checkEndpoints(out)
}

func (n *node) send(s replica.Send) {
	switch from := (replica.Party{Store: n.store}); {
	case s.To == from:
		n.after(0, func() { n.receiver(from)(s.Message) })
	case s.To.IsNode():
		peer := n.w.node(s.To.Store)
		n.w.transmit(&n.process, &peer.process, s.Message, peer.receiver(from))
	default:
		for _, a := range n.w.apps {
			if a.incarnation == s.To.Initiator {
				n.w.transmit(&n.process, &a.process, s.Message, a.receiver(n))
			}
		}
	}
}

// jump sets the wall clock wrong by up to a day.
func (n *node) jump() {
	n.skewMs = pick[int64](n.w.rng, -1, 1) * n.w.upTo(pick(n.w.rng, time.Second, time.Minute, 24*time.Hour)).Milliseconds()
}
