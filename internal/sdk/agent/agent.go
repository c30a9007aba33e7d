// Package agent gives a session its connections and its clock. The SDK runs one,
// and so does each node's gateway for HTTP callers.
package agent

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/base/txstats"
	"github.com/paxoscommit/paxoscommit/internal/core/session"
	"github.com/paxoscommit/paxoscommit/wire"
)

// ErrClosed is the cause of whatever Close interrupts.
var ErrClosed = errors.New("the client is closed")

// Halting is set, before it connects, by a process that halts in mid-commit on purpose. It
// stands for one that is about to die there, so it must not hand its branches to the nodes.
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
	counts      txstats.Counter

	mu        sync.Mutex
	session   *session.Session // nil until a member has answered
	dialers   []*dialer
	dialed    wire.Epoch // the latest membership whose addresses are among them
	nodes     map[wire.StoreID]*node
	known     map[string]bool      // the resources that some node can finish
	kept      map[string]keptStore // those that this agent finishes
	finishers map[string][]string  // the roles of the nodes in each resource
	waiting   map[*session.Txn]chan<- struct{}
	news      chan struct{} // if not nil, closed when a node is next heard of
	dozing    bool          // the clock is waiting for the next heartbeat

	reportAt time.Duration
}

// Start begins to connect to the nodes at the addresses, and to any that join later.
func Start(addresses []string, identity credential.Identity) *Agent {
	a := &Agent{
		identity: identity, incarnation: NewIncarnation(), started: time.Now(), wake: make(chan struct{}, 1),
		nodes: make(map[wire.StoreID]*node), known: make(map[string]bool), kept: make(map[string]keptStore),
		waiting: make(map[*session.Txn]chan<- struct{}),
	}
	a.life, a.stop = context.WithCancel(context.Background())
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, address := range addresses {
		a.dial(address, true)
	}
	a.tasks.Go(a.keepTime)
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

// Close sends the last counts, and closes the connections.
func (a *Agent) Close() {
	a.mu.Lock() // so that no task starts once the wait has
	if a.session != nil {
		a.report(a.now())
	}
	a.stop()
	a.mu.Unlock()
	a.tasks.Wait()
}

// Closed is closed once Close has been called.
func (a *Agent) Closed() <-chan struct{} { return a.life.Done() }

// Interrupted returns why a call with ctx must end, or nil.
func (a *Agent) Interrupted(ctx context.Context) error {
	if a.life.Err() != nil {
		return ErrClosed
	}
	return context.Cause(ctx)
}

// Time converts a time of the session's.
func (a *Agent) Time(t time.Duration) time.Time { return a.started.Add(t) }

func (a *Agent) now() time.Duration { return time.Since(a.started) }

// Step runs f alone, and carries out what the session then asks for. A Txn may be
// read only here. The session is nil until AwaitMajority has first succeeded.
func (a *Agent) Step(f func(s *session.Session, now time.Duration)) {
	a.mu.Lock()
	defer a.mu.Unlock()
	f(a.session, a.now())
	if a.session == nil {
		return
	}
	out := a.session.Drain()
	for _, s := range out.Sends {
		if conn := a.nodes[s.To].conns[0]; s.Lazy {
			conn.Queue(s.Message)
		} else {
			conn.Send(s.Message)
		}
	}
	for _, t := range out.Ready {
		if ready, ok := a.waiting[t]; ok {
			close(ready)
			delete(a.waiting, t)
		}
	}
	if a.dozing && a.session.Busy() {
		a.dozing = false
		select {
		case a.wake <- struct{}{}:
		default:
		}
	}
}

// Watch is a Step that starts a wait. The channel is closed when the Txn that f
// returns is ready. A caller that stops waiting before then must call Unwatch.
func (a *Agent) Watch(f func(s *session.Session, now time.Duration) *session.Txn) (t *session.Txn, ready <-chan struct{}) {
	c := make(chan struct{})
	a.Step(func(s *session.Session, now time.Duration) {
		if t = f(s, now); t.Decision() != wire.Undecided {
			close(c)
		} else {
			a.waiting[t] = c
		}
	})
	return t, c
}

// Unwatch forgets a Watch. The session goes on with t until it is ended or dropped.
func (a *Agent) Unwatch(t *session.Txn) {
	a.mu.Lock()
	defer a.mu.Unlock()
	delete(a.waiting, t)
}

// keepTime ticks quickly only while transactions wait for the nodes.
func (a *Agent) keepTime() {
	timer := time.NewTimer(session.HeartbeatEvery)
	defer timer.Stop()
	for {
		select {
		case <-timer.C:
		case <-a.wake:
		case <-a.life.Done():
			return
		}
		pause := session.HeartbeatEvery
		a.Step(func(s *session.Session, now time.Duration) {
			if s != nil {
				if a.dozing = !s.Busy(); !a.dozing {
					pause = session.Tick
				}
				if s.Tick(now); now >= a.reportAt {
					a.report(now)
				}
			}
		})
		timer.Reset(pause)
	}
}
