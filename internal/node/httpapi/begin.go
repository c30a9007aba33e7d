package httpapi

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/internal/base/txstats"
	"github.com/paxoscommit/paxoscommit/internal/resource"
	"github.com/paxoscommit/paxoscommit/wire"
)

const defaultTimeout = 30 * time.Second

type beginRequest struct {
	Resources []string `json:"resources"`
	Timeout   *string  `json:"timeout"`
}

type begun struct {
	ID       string   `json:"id"`
	Branches []script `json:"branches"`
}

// A script is what the caller runs in one branch.
type script struct {
	Resource   string   `json:"resource"`
	XID        string   `json:"xid"`
	Begin      []string `json:"begin"`
	Prepare    []string `json:"prepare"`
	Disconnect bool     `json:"disconnect"`
}

// begin has the roster chosen, so that any node can go on with the transaction, and returns
// the statements that the caller must run in each branch.
func (g *Gateway) begin(c call, r *http.Request) (any, error) {
	var req beginRequest
	if err := decode(r, &req); err != nil {
		return nil, err
	}
	timeout, err := req.timeout()
	if err := cmp.Or(g.checkResources(req.Resources), err); err != nil {
		return nil, err
	}
	if err := g.agent.AwaitCapacity(g.life, majorityTimeout); err != nil {
		g.count(wire.TxID{}, txstats.AbortedUnavailable, 0)
		return nil, err
	}
	roster, err := g.roster(req.Resources)
	if err != nil {
		g.count(wire.TxID{}, txstats.AbortedByResource, 0)
		return nil, err
	}
	tx, ready := g.await(g.agent.Register(timeout, roster, c.span))
	c.span.Of(tx.ID)
	reply := begun{ID: tx.ID.String()}
	failure := txstats.AbortedUnavailable // how to count the transaction if err is set below
	switch {
	case ready && !tx.final():
		reply.Branches, err = g.scripts(tx)
		failure = txstats.AbortedByResource
	case tx.Refusal != 0:
		err = fmt.Errorf("a node refused the transaction: %v", tx.Refusal)
	case ready:
		err = fmt.Errorf("the transaction was aborted before it had begun; is its timeout of %v too short?", timeout)
	default:
		err = g.noAnswer()
	}
	if err != nil {
		g.agent.Unregister(tx.Txn, c.span)
		tx.Outcome = wire.Aborted // nobody has its id, so nobody can commit it
		g.record(c, tx, failure)
		return nil, err
	}
	return reply, nil
}

func (req beginRequest) timeout() (time.Duration, error) {
	if req.Timeout == nil {
		return defaultTimeout, nil
	}
	d, err := time.ParseDuration(*req.Timeout)
	if err != nil {
		return 0, badRequest(`"timeout" must be a duration with a unit, such as "30s" or "500ms", not %.40q`, *req.Timeout)
	}
	if d <= 0 || d > limit.Timeout {
		return 0, badRequest(`"timeout" must be above zero and at most the limit of %v, not %v`, limit.Timeout, d)
	}
	return d, nil
}

func (g *Gateway) checkResources(names []string) error {
	if len(names) == 0 || len(names) > wire.MaxBranches {
		return badRequest(`"resources" must name from 1 to the limit of %d resources, not %d`, wire.MaxBranches, len(names))
	}
	for i, name := range names {
		l, err := g.resource(name)
		if err != nil {
			return badRequest("%v", err)
		}
		if slices.Contains(names[:i], name) {
			return badRequest("resource %s is named twice, and a transaction has one branch in each resource", name)
		}
		switch l.Resource.(type) {
		case resource.Scripter, resource.Preparer:
		default:
			return badRequest("resource %s is of a kind that only the SDK can use", name)
		}
	}
	return nil
}

// roster ties each branch to the database that this node, and most others, find under
// the resource's name.
func (g *Gateway) roster(names []string) ([]wire.Member, error) {
	roster := make([]wire.Member, len(names))
	errs := make([]error, len(names))
	g.inResources(len(names), func(ctx context.Context, i int) {
		m := wire.Member{Branch: wire.Instance(i + 1), Resource: names[i], Store: g.cfg.Database(names[i])}
		if m.Store == 0 {
			listing, err := g.listers[m.Resource].fresh(ctx)
			if err != nil {
				errs[i] = unreachable(m.Resource, err)
				return
			}
			m.Store = listing.Store
		}
		if err := g.agent.CheckDatabase(ctx, m.Resource, m.Store); err != nil {
			errs[i] = fmt.Errorf("this node disagrees with the others about resource %s: %w", m.Resource, err)
		}
		roster[i] = m
	})
	return roster, cmp.Or(errs...)
}

func (g *Gateway) scripts(tx snapshot) ([]script, error) {
	scripts := make([]script, len(tx.Roster))
	errs := make([]error, len(tx.Roster))
	g.inResources(len(tx.Roster), func(ctx context.Context, i int) {
		s := script{Resource: tx.Roster[i].Resource, XID: tx.xid(i).String(), Begin: []string{}, Prepare: []string{}}
		if db, ok := g.listers[s.Resource].Resource.(resource.Scripter); ok {
			var err error
			s.Begin, s.Prepare, s.Disconnect, err = db.Statements(ctx, tx.xid(i), time.Until(tx.Deadline))
			if err != nil {
				errs[i] = unreachable(s.Resource, err)
			}
		}
		scripts[i] = s
	})
	return scripts, cmp.Or(errs...)
}

func unreachable(name string, err error) error {
	return fmt.Errorf("this node cannot use resource %s: %w", name, err)
}
