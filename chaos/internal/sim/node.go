package sim

import (
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/acceptor"
	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/replica"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// epochMs is the wall time at which every run starts.
const epochMs = 1_800_000_000_000

// A node drives a replica as internal/node does, with a disk in memory.
type node struct {
	process
	id      ballot.Acceptor
	skewMs  int64
	rumour  ballot.Set // the nodes that its gossip is wrong about
	replica *replica.Replica
	inbox   []func()
	syncing bool
	writing []*acceptor.Record // not yet synced

	boot uint32
	disk map[wire.TxID]*acceptor.Record
	keys []wire.TxID // of disk, in a repeatable order
}

func newNode(w *world, id ballot.Acceptor) *node {
	n := &node{id: id, disk: make(map[wire.TxID]*acceptor.Record)}
	n.process = w.newProcess(w.members.Nodes[id].Name, n.boots, n.dies)
	return n
}

func (n *node) boots() {
	n.boot++
	cfg := replica.Config{Members: n.w.members, Self: n.id, Boot: n.boot, Live: n.live(), Closed: n.closed}
	for _, r := range n.w.resources {
		cfg.Resources = append(cfg.Resources, r.name)
	}
	n.replica, n.inbox, n.syncing = replica.New(cfg), nil, false
	n.every(replica.Tick, n.round)
}

// dies keeps any part of the write that was under way.
func (n *node) dies() {
	n.writing = slices.DeleteFunc(n.writing, func(*acceptor.Record) bool { return n.w.chance(500) })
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

func (n *node) live() (live []*acceptor.Record) {
	for _, id := range n.keys {
		if rec := n.disk[id]; !rec.Closed() {
			live = append(live, clone(rec))
		}
	}
	return live
}

func (n *node) closed(id wire.TxID) (*acceptor.Record, error) {
	if rec := n.disk[id]; rec != nil && rec.Closed() {
		return clone(rec), nil
	}
	return nil, nil
}

func clone(rec *acceptor.Record) *acceptor.Record {
	c := *rec
	c.Accepted, c.Finished = slices.Clone(rec.Accepted), slices.Clone(rec.Finished)
	return &c
}

func (n *node) sync() {
	for _, rec := range n.writing {
		n.w.oracle.stored(n, n.disk[rec.Tx], rec)
		if n.disk[rec.Tx] == nil {
			n.keys = append(n.keys, rec.Tx)
		}
		n.disk[rec.Tx] = rec
	}
	n.writing = nil
}

func (n *node) post(event func()) {
	n.inbox = append(n.inbox, event)
	n.round()
}

func (n *node) receiver(from replica.Party) func(wire.Message) {
	return func(m wire.Message) { n.post(func() { n.replica.Step(from, m) }) }
}

func (n *node) round() {
	if n.syncing {
		return
	}
	var alive ballot.Set
	for _, peer := range n.w.nodes {
		if peer.up != n.rumour.Has(peer.id) {
			alive = alive.With(peer.id)
		}
	}
	n.replica.Advance(n.clock(), n.wallMs(), alive)
	for _, event := range n.inbox {
		event()
	}
	n.inbox = n.inbox[:0]
	out, err := n.replica.Ready()
	if err != nil {
		violate("%s failed: %v", n.name, err)
	}
	if len(out.Records) == 0 {
		n.carryOut(out)
		return
	}
	for _, rec := range out.Records {
		n.writing = append(n.writing, clone(rec))
	}
	n.syncing = true
	n.after(n.w.plan.syncTime/2+n.w.upTo(n.w.plan.syncTime), func() {
		if !n.survives() {
			return
		}
		n.sync()
		n.syncing = false
		if n.carryOut(out); n.up && len(n.inbox) > 0 {
			n.round()
		}
	})
}

func (n *node) carryOut(out replica.Output) {
	// A crash in mid-round lets only the first few messages out.
	last := len(out.Sends)
	sudden := (len(out.Records) > 0 || len(out.Recovered) > 0) && n.w.mishap(n.w.plan.sudden)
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
	for _, i := range out.Lists {
		n.list(i)
	}
	for _, o := range out.Orders {
		r := n.w.resources[o.Resource]
		r.call(&n.process, func() bool { return r.finish(n.name, o.XID, o.Outcome) }, func(bool) {
			n.post(func() { n.replica.Done(o) })
		})
	}
}

func (n *node) send(s replica.Send) {
	switch from := (replica.Party{Node: n.id}); {
	case s.To == from:
		n.after(0, func() { n.receiver(from)(s.Message) })
	case s.To.IsNode():
		peer := n.w.nodes[s.To.Node]
		n.w.transmit(&n.process, &peer.process, s.Message, peer.receiver(from))
	default:
		for _, a := range n.w.apps {
			if a.incarnation == s.To.Initiator {
				n.w.transmit(&n.process, &a.process, s.Message, a.receiver(n))
			}
		}
	}
}

func (n *node) list(i int) {
	r := n.w.resources[i]
	var listing rm.Listing
	r.call(&n.process, func() bool { listing = r.list(); return true }, func(ok bool) {
		n.post(func() {
			if ok {
				n.replica.Listed(i, listing)
			} else {
				n.replica.ListFailed(i)
			}
		})
	})
}

// jump sets the wall clock wrong by up to a day.
func (n *node) jump() {
	n.skewMs = pick[int64](n.w.rng, -1, 1) * n.w.upTo(pick(n.w.rng, time.Second, time.Minute, 24*time.Hour)).Milliseconds()
}
