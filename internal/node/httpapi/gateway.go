// Package httpapi is a node's gateway for callers that have only HTTP and their own
// database drivers. It believes the resources, never the caller, about what is
// prepared, and keeps nothing between requests, so any node takes any request.
package httpapi

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/internal/core/session"
	"github.com/paxoscommit/paxoscommit/internal/sdk/agent"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// Each step of a request has its own bound, and no request outlasts their sum.
const (
	majorityPatience = 2 * time.Second // for connections to a majority
	nodePatience     = 3 * time.Second // for each answer from it
	longestRequest   = majorityPatience + 3*nodePatience + 2*limit.ResourceCall
)

// Config is what a gateway needs of its node.
type Config struct {
	Nodes     []string // addresses, this node's among them
	Keys      *credential.Keyring
	Resources map[string]rm.Resource
	// Store returns a resource's store as the node last listed it, or zero.
	Store func(resource string) wire.StoreID
	// Doubts returns what the node has in doubt, in the order of replica.CompareIDs.
	Doubts func(context.Context) ([]replica.Doubt, error)

	Telemetry Telemetry
}

// A Gateway is safe for concurrent use.
type Gateway struct {
	cfg     Config
	agent   *agent.Agent
	listers map[string]*lister
	// life bounds all work. A request's own context does not, so that a caller that
	// hangs up leaves no commit half applied.
	life    context.Context
	expired chan wire.TxID
	tasks   sync.WaitGroup
	counted counted
}

// Start returns a gateway that works until ctx ends.
func Start(ctx context.Context, cfg Config) *Gateway {
	g := &Gateway{
		cfg: cfg, agent: agent.Start(cfg.Nodes, cfg.Keys.As(credential.Node)), listers: make(map[string]*lister),
		life: ctx, expired: make(chan wire.TxID, maxExpired),
	}
	for name, r := range cfg.Resources {
		g.listers[name] = &lister{Resource: r, life: ctx}
	}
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

func (g *Gateway) resource(name string) (*lister, error) {
	if l := g.listers[name]; l != nil {
		return l, nil
	}
	known := "none"
	if len(g.listers) > 0 {
		known = strings.Join(slices.Sorted(maps.Keys(g.listers)), ", ")
	}
	return nil, fmt.Errorf("this node has no resource named %.80q (it has: %s)", name, known)
}

// A knowledge is a copy of what a Txn knew at one moment.
type knowledge struct {
	txn       *session.Txn
	id        wire.TxID
	deadline  time.Time
	outcome   wire.Outcome
	forgotten bool
	refusal   wire.Refusal
	roster    []wire.Member
	finished  []bool // for each of roster
}

func (k knowledge) settled() bool { return k.outcome != wire.Undecided || k.forgotten }

func (k knowledge) xid(i int) wire.XID { return wire.XID{Tx: k.id, Branch: k.roster[i].Branch} }

// lateWithin allows for the error in two estimates of the cluster's time.
const lateWithin = 100 * time.Millisecond

func (k knowledge) late() bool { return time.Until(k.deadline) < lateWithin }

func (k knowledge) timeout() time.Duration { return time.Duration(k.id.TimeoutMs) * time.Millisecond }

// await waits for the Txn that start returns, and reports whether it became ready.
// If not, the session goes on with it.
func (g *Gateway) await(start func(*session.Session, time.Duration) *session.Txn) (k knowledge, ready bool) {
	t, woken := g.agent.Watch(start)
	defer g.agent.Unwatch(t)
	select {
	case <-woken:
		ready = true
	case <-time.After(nodePatience):
	case <-g.life.Done():
	}
	g.agent.Step(func(*session.Session, time.Duration) {
		k = knowledge{
			txn: t, id: t.ID(), deadline: g.agent.Time(t.Deadline()), outcome: t.Decision(), forgotten: t.Forgotten(),
			refusal: t.Refusal(), roster: t.Roster(),
		}
		for _, m := range k.roster {
			k.finished = append(k.finished, t.Finished(m.Branch))
		}
	})
	return k, ready
}

// silence says why the nodes have not answered.
func (g *Gateway) silence() error {
	if err := g.agent.Unavailable(); err != nil {
		return err
	}
	return fmt.Errorf("no majority of the nodes answered within %v", nodePatience)
}

// survey asks the acceptors about a transaction, and starts no ballot.
func (g *Gateway) survey(id wire.TxID) (knowledge, error) {
	if err := g.agent.AwaitMajority(g.life, majorityPatience); err != nil {
		return knowledge{}, unknown(id, err)
	}
	var cluster wire.Tag
	g.agent.Step(func(s *session.Session, _ time.Duration) { cluster = s.Members().Cluster })
	if id.Cluster != cluster {
		return knowledge{}, NotFound("the transaction belongs to cluster %v, and this is cluster %v", id.Cluster, cluster)
	}
	k, ready := g.await(func(s *session.Session, now time.Duration) *session.Txn { return s.Survey(now, id) })
	g.agent.Step(func(s *session.Session, _ time.Duration) { s.Drop(k.txn) })
	if !ready {
		return knowledge{}, unknown(id, g.silence())
	}
	return k, nil
}

// inResources runs a step for each of n branches at once, and waits for them all.
func (g *Gateway) inResources(n int, step func(ctx context.Context, i int)) {
	ctx, cancel := context.WithTimeout(g.life, limit.ResourceCall)
	defer cancel()
	var steps sync.WaitGroup
	for i := range n {
		steps.Go(func() { step(ctx, i) })
	}
	steps.Wait()
}
