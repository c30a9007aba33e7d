// Package agent gives a session.Session its connections and its clock. The SDK runs one
// agent, and so does each node's gateway for HTTP callers.
//
// The session is a state machine that is not safe for concurrent use, so no caller is
// given it. Each operation takes the agent's lock, calls the session, and sends what
// the session asks for before it unlocks. Callers hold a [Txn], which is only a handle.
//
// An application's transaction goes through [Agent.Begin] or [Agent.Join], then
// [Agent.Commit] or [Agent.Abort], then [Agent.Result] and [Agent.End]. A gateway uses the
// operations in gateway.go. None of these may be called until a wait for a majority, such as
// [Agent.AwaitFirstMajority], has succeeded once, because there is no session before that.
//
// In the background, one goroutine for each node's address feeds that node's messages to
// the session (links.go), one ticks the session's clock, one reports statements that wait for
// locks (watch.go), and one sweeps each resource that the application keeps itself (keep.go).
package agent

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/audit"
	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/base/recent"
	"github.com/paxoscommit/paxoscommit/internal/base/txstats"
	"github.com/paxoscommit/paxoscommit/internal/core/session"
	"github.com/paxoscommit/paxoscommit/wire"
)

// ErrClosed is the cause of whatever Close interrupts.
var ErrClosed = errors.New("the client is closed")

// Halting is set, before it connects, by a process that halts in mid-commit on purpose, as
// the demo's and the tests' do. Such a process stands in for one that dies at that point, so
// it must not ask the nodes to finish the branches that it is slow to finish itself.
var Halting atomic.Bool

// An Agent is safe for concurrent use.
type Agent struct {
	identity    credential.Identity
	incarnation wire.Incarnation
	started     time.Time
	life        context.Context
	stop        context.CancelFunc
	tasks       sync.WaitGroup
	wake        chan struct{} // tells the clock that the session has become busy
	handOver    chan struct{} // tells the clock's goroutine to flush
	counts      txstats.Counter
	locks       lockWatch
	causes      recent.Map[wire.TxID, audit.Request] // why the nodes have taken transactions over

	// mu guards the fields below, and every session.Txn and session.Keeper of the session.
	mu        sync.Mutex
	session   *session.Session // nil until a member has answered
	dialers   []*dialer
	dialed    wire.Epoch // the latest membership whose addresses are among them
	nodes     map[wire.StoreID]*node
	older     map[wire.StoreID]bool   // those that spoke an earlier protocol when they last connected
	known     map[string]bool         // the resources that nodes have announced; false if one has since removed it
	allowed   []string                // the resources that an application's own token covers; nil for any other, and until a node has said
	kept      map[string]keptDatabase // those that this agent finishes
	finishers map[string][]string     // for each resource, the database roles that the nodes use
	waiting   map[*session.Txn]waiter
	turns     turns
	news      chan struct{} // if not nil, announce closes it
	awaited   availability  // as it was when news was made
	idle      bool          // the clock is waiting for the next heartbeat
	reportAt  time.Duration // when the transaction statistics are next sent
}

// Start begins to connect to the nodes at the addresses, and to any that join later.
func Start(addresses []string, identity credential.Identity) *Agent {
	a := &Agent{
		identity: identity, incarnation: identity.Mark(NewIncarnation()), started: time.Now(), wake: make(chan struct{}, 1),
		handOver: make(chan struct{}, 1), turns: turns{window: leastWindow},
		nodes: make(map[wire.StoreID]*node), known: make(map[string]bool), kept: make(map[string]keptDatabase),
		waiting: make(map[*session.Txn]waiter), older: make(map[wire.StoreID]bool),
		locks: lockWatch{wake: make(chan struct{}, 1), parties: make(map[Party]*watchedParty)},
	}
	a.life, a.stop = context.WithCancel(context.Background())
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, address := range addresses {
		a.dial(address, true)
	}
	a.tasks.Go(a.keepTime)
	a.tasks.Go(a.watchLocks)
	return a
}

// NewIncarnation returns an id that nobody has used.
func NewIncarnation() (id wire.Incarnation) {
	for id == 0 {
		var b [8]byte
		rand.Read(b[:])
		id = wire.Incarnation(binary.BigEndian.Uint64(b[:]))
	}
	return id
}

// Close sends the last reports and transaction statistics, and closes the connections.
func (a *Agent) Close() {
	a.reportNow()
	// Go and Keep look at a.life under the lock, so they start no task once Wait has begun.
	a.mu.Lock()
	if a.session != nil {
		a.flush()
		a.report(a.now())
	}
	a.stop()
	a.mu.Unlock()
	a.tasks.Wait()
}

// Closed returns a channel that is closed once Close has been called.
func (a *Agent) Closed() <-chan struct{} { return a.life.Done() }

// Interrupted returns why a call with ctx must end, or nil.
func (a *Agent) Interrupted(ctx context.Context) error {
	if a.life.Err() != nil {
		return ErrClosed
	}
	return context.Cause(ctx)
}

// Go runs a task that Close waits for. Once the agent is closed, the task runs
// before Go returns.
func (a *Agent) Go(task func()) {
	a.mu.Lock()
	open := a.life.Err() == nil
	if open {
		a.tasks.Go(task)
	}
	a.mu.Unlock()
	if !open {
		task()
	}
}

// now is the session's clock: the monotonic time since Start.
func (a *Agent) now() time.Duration { return time.Since(a.started) }

// flush carries out what the session has asked for: it sends the messages, wakes the callers
// whose wait has ended, and speeds up the clock if the session has become busy. Whoever calls
// the session in a way that can produce output must call flush or flushSoon before releasing a.mu.
func (a *Agent) flush() { a.flushWithin(0) }

// crowd is how many votes must be in flight for flushSoon to hand its work over.
const crowd = 8

// flushSoon is flushWithin for the commit path. Among many callers it leaves the work to one
// goroutine, which encodes all of their messages in one go, and on a stack that is large already.
func (a *Agent) flushSoon(linger time.Duration) {
	if a.turns.voting < crowd || linger > 0 {
		a.flushWithin(linger)
		return
	}
	select {
	case a.handOver <- struct{}{}:
	default:
	}
}

// flushWithin is flush that lets the messages wait so long for others.
func (a *Agent) flushWithin(linger time.Duration) {
	if a.session == nil {
		return
	}
	out := a.session.Drain()
	for _, s := range out.Sends {
		switch n := a.nodes[s.To]; {
		case n == nil: // it has gone since a flushSoon, and the session asks the others
		case s.Lazy:
			n.conns[0].Queue(s.Message)
		default:
			n.conns[0].SendWithin(s.Message, linger)
		}
	}
	for _, t := range out.Ready {
		if w, ok := a.waiting[t]; ok {
			close(w.ready)
			a.unwatch(t)
		}
	}
	a.turns.admit()
	if a.idle && a.busy() {
		a.idle = false
		select {
		case a.wake <- struct{}{}:
		default:
		}
	}
}

// busy reports whether the clock must tick quickly. The caller holds a.mu.
func (a *Agent) busy() bool { return a.session.Busy() || a.turns.queue.Len() > 0 }

// keepTime drives the session's clock. It ticks quickly only while transactions wait for the
// nodes, so that an idle application wakes only to send heartbeats.
func (a *Agent) keepTime() {
	timer := time.NewTimer(session.HeartbeatEvery)
	defer timer.Stop()
	for {
		select {
		case <-timer.C:
		case <-a.wake:
		case <-a.handOver:
			a.mu.Lock()
			a.flush()
			a.mu.Unlock()
			continue
		case <-a.life.Done():
			return
		}
		timer.Reset(a.tick())
	}
}

// tick advances the session's clock, and returns how long to wait for the next tick.
func (a *Agent) tick() time.Duration {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.session == nil {
		return session.HeartbeatEvery
	}
	now := a.now()
	busy := a.busy()
	a.idle = !busy
	a.session.Tick(now)
	a.announceChange()
	_, unavailable := a.majority()
	a.turns.tick(now, unavailable)
	if now >= a.reportAt {
		a.report(now)
	}
	a.flush()
	if busy {
		return session.Tick
	}
	return session.HeartbeatEvery
}
