// Package httpapi is a node's gateway for callers that have only HTTP and their own
// database drivers. It believes the resources, and not the caller, about what is
// prepared, and needs nothing from earlier requests, so any node takes any request.
//
// routes.go authenticates and decodes a request, and problem.go formats its errors. The
// handlers are in begin.go, commit.go, query.go and heartbeat.go. They reach the acceptors through
// an agent, as an application does, and the resources by a loan from resources.go. What a commit
// or an abort does is decided by package gateway; this package only makes its calls.
package httpapi

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/audit"
	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/internal/base/recent"
	"github.com/paxoscommit/paxoscommit/internal/core/httpcaller"
	"github.com/paxoscommit/paxoscommit/internal/core/locks"
	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/internal/sdk/agent"
	"github.com/paxoscommit/paxoscommit/wire"
)

// Each phase of a request has its own bound, and no request outlasts their sum.
const (
	majorityTimeout = 2 * time.Second // for connections to a majority
	answerTimeout   = 3 * time.Second // for each answer from that majority
	longestRequest  = majorityTimeout + 3*answerTimeout + 2*limit.ResourceCall
)

// Config is what a gateway needs of its node.
type Config struct {
	Nodes     []string // addresses, this node's among them
	Keys      *credential.Keyring
	Resources []Resource // until SetResources
	// Doubts returns what the node has in doubt and an application may see, in the order of
	// replica.CompareIDs.
	Doubts func(context.Context, *credential.App) ([]replica.Doubt, error)

	// Log takes the audit lines of callers' aborts, and Refused the requests that a token does not allow.
	Log     *slog.Logger
	Refused func(by audit.Request, what string, why error)
	// Cause returns why a transaction's recovery began, if the node knows.
	Cause func(wire.TxID) (audit.Note, bool)

	Telemetry Telemetry
}

// A Gateway is safe for concurrent use.
type Gateway struct {
	cfg       Config
	agent     *agent.Agent
	resources resources
	// life bounds all work. A request's own context does not, so that a caller that
	// hangs up leaves no commit half applied.
	life    context.Context
	expired chan aborted
	tasks   sync.WaitGroup
	counted recentIDs
	// The nodes store no reason for an abort, so each gateway is told of every deadlock.
	deadlocks recent.Map[wire.TxID, locks.Deadlock] // by victim

	heartbeats   heartbeats
	unregistered unregistered
}

// Start returns a gateway that works until ctx ends.
func Start(ctx context.Context, cfg Config) *Gateway {
	g := &Gateway{
		cfg: cfg, agent: agent.Start(cfg.Nodes, cfg.Keys.As(credential.Node)),
		life: ctx, expired: make(chan aborted, maxExpired),
		heartbeats:   heartbeats{latest: make(map[httpcaller.Caller]*heartbeat)},
		unregistered: unregistered{timers: make(map[wire.TxID]*time.Timer)},
	}
	g.SetResources(cfg.Resources)
	for range evicters {
		g.tasks.Go(g.evictExpired)
	}
	return g
}

// Wait returns once Start's context has ended and the connections are closed.
func (g *Gateway) Wait() {
	g.tasks.Wait()
	g.agent.Close()
}

// Deadlocked takes a deadlock that this node or a peer has found. It never blocks.
func (g *Gateway) Deadlocked(d locks.Deadlock) { g.deadlocks.Add(d.Victim, d) }

// A snapshot is what the agent knew of a transaction at one moment.
type snapshot agent.Snapshot

// final reports whether there is nothing more to learn: the transaction is decided, or forgotten.
func (tx snapshot) final() bool { return tx.Outcome != wire.Undecided || tx.Forgotten }

func (tx snapshot) xid(i int) wire.XID { return wire.XID{Tx: tx.ID, Branch: tx.Roster[i].Branch} }

// lateWithin allows for the error in two estimates of the cluster's time.
const lateWithin = 100 * time.Millisecond

// late reports whether the transaction's deadline has passed, as nearly as this node can tell.
func (tx snapshot) late() bool { return time.Until(tx.Deadline) < lateWithin }

func (tx snapshot) timeout() time.Duration { return time.Duration(tx.ID.TimeoutMs) * time.Millisecond }

// await waits for the nodes' answer to an operation of the agent, and reports whether it
// came in time. If it did not, the session goes on asking.
func (g *Gateway) await(t agent.Txn, answered <-chan struct{}) (_ snapshot, ready bool) {
	defer g.agent.Unwatch(t)
	select {
	case <-answered:
		ready = true
	case <-time.After(answerTimeout):
	case <-g.life.Done():
	}
	return snapshot(g.agent.Snapshot(t)), ready
}

// noAnswer returns the error for a wait in which the nodes did not answer.
func (g *Gateway) noAnswer() error {
	if err := g.agent.Unavailable(); err != nil {
		return err
	}
	return fmt.Errorf("no majority of the nodes answered within %v", answerTimeout)
}

// reach returns nil once a majority of the transaction's cluster is reachable.
func (g *Gateway) reach(id wire.TxID) error {
	if err := g.agent.AwaitMajority(g.life, majorityTimeout); err != nil {
		return unknown(id, err)
	}
	if cluster := g.agent.Cluster(); id.Cluster != cluster {
		return NotFound("the transaction belongs to cluster %v, and this is cluster %v", id.Cluster, cluster)
	}
	return nil
}

// survey asks the acceptors about a transaction, and starts no ballot.
func (g *Gateway) survey(id wire.TxID) (snapshot, error) {
	if err := g.reach(id); err != nil {
		return snapshot{}, err
	}
	return g.ask(id)
}

// ask is survey, after reach.
func (g *Gateway) ask(id wire.TxID) (snapshot, error) {
	tx, ready := g.await(g.agent.Survey(id))
	g.agent.Drop(tx.Txn)
	if !ready {
		return snapshot{}, unknown(id, g.noAnswer())
	}
	return tx, nil
}

// inResources runs do for each of n branches at once, and waits for them all. The last runs on the
// caller's goroutine, since waking another thread costs about as much as a query.
func (g *Gateway) inResources(n int, do func(ctx context.Context, i int)) {
	ctx, cancel := context.WithTimeout(g.life, limit.ResourceCall)
	defer cancel()
	var calls sync.WaitGroup
	for i := range n - 1 {
		calls.Go(func() { do(ctx, i) })
	}
	if n > 0 {
		do(ctx, n-1)
	}
	calls.Wait()
}

// inTurn is inResources for calls that seldom need the resource, and stops at the first error.
func (g *Gateway) inTurn(n int, do func(ctx context.Context, i int) error) error {
	ctx, cancel := context.WithTimeout(g.life, limit.ResourceCall)
	defer cancel()
	for i := range n {
		if err := do(ctx, i); err != nil {
			return err
		}
	}
	return nil
}
