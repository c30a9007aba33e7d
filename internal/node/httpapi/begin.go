package httpapi

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/internal/base/txstats"
	"github.com/paxoscommit/paxoscommit/internal/core/httpcaller"
	"github.com/paxoscommit/paxoscommit/internal/resource"
	"github.com/paxoscommit/paxoscommit/internal/resource/callerscript"
	"github.com/paxoscommit/paxoscommit/internal/sdk/agent"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

const defaultTimeout = 30 * time.Second

type beginRequest struct {
	Resources  []string `json:"resources"`
	Timeout    *string  `json:"timeout"`
	Caller     *string  `json:"caller"`
	Guard      bool     `json:"guard"`
	Isolation  *string  `json:"isolation"`
	Autocommit *bool    `json:"autocommit"`
	Compact    bool     `json:"compact"`
}

// A plan is a beginRequest that has been checked.
type plan struct {
	timeout time.Duration
	id      httpcaller.Options
	script  callerscript.Options
	// plain says that the request has only the fields of the API's first release. So then has
	// the reply, since its caller may refuse others.
	plain bool
}

type begun struct {
	ID       string   `json:"id"`
	Roster   string   `json:"roster,omitempty"`
	Branches []script `json:"branches"`
}

// A script is what the caller runs in one branch.
type script struct {
	Resource string `json:"resource"`
	XID      string `json:"xid"`
	callerscript.Script
	Disconnect bool `json:"disconnect"` // no kind of database needs it
}

// begin returns the statements that the caller must run in each branch. So that any node can go on
// with the transaction, it first has the roster chosen, or else gives it to the caller.
func (g *Gateway) begin(c call, r *http.Request) (any, error) {
	var req beginRequest
	if err := decode(r, &req); err != nil {
		return nil, err
	}
	if err := g.checkMayUse(r, req.Resources); err != nil {
		return nil, err
	}
	p, err := req.plan(r)
	if err := cmp.Or(g.checkResources(appOf(r), req.Resources), err); err != nil {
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
	t, rosterText := g.agent.BeginFor(p.timeout, roster, p.id, c.span)
	c.span.Of(t.ID)
	if !req.Compact {
		return g.beginRegistered(c, t, p)
	}
	branches, err := g.scripts(snapshot{Txn: t, Roster: roster}, p)
	if err != nil {
		g.count(wire.TxID{}, txstats.AbortedByResource, 0)
		return nil, err
	}
	g.registerLater(t)
	return begun{t.ID.String(), rosterText, branches}, nil
}

func (g *Gateway) beginRegistered(c call, t agent.Txn, p plan) (_ any, err error) {
	tx, ready := g.await(t, g.agent.Register(t))
	reply := begun{ID: tx.ID.String()}
	failure := txstats.AbortedUnavailable // how to count the transaction if err is set below
	switch {
	case ready && !tx.final():
		reply.Branches, err = g.scripts(tx, p)
		failure = txstats.AbortedByResource
	case tx.Refusal != 0:
		err = fmt.Errorf("a node refused the transaction: %v", tx.Refusal)
	case ready:
		err = fmt.Errorf("the transaction was aborted before it had begun; is its timeout of %v too short?", p.timeout)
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

var isolationLevels = []string{"READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"}

func (req beginRequest) plan(r *http.Request) (p plan, err error) {
	p.id.Compact = req.Compact
	p.plain = req.Caller == nil && req.Isolation == nil && req.Autocommit == nil && !req.Guard && !req.Compact
	p.script = callerscript.Options{Guard: req.Guard, DriverBegins: req.Autocommit != nil && !*req.Autocommit, Compact: req.Compact}
	if p.script.DriverBegins && !req.Guard {
		return p, badRequest(`"autocommit":false needs "guard":true, which stops the work if the driver has begun no transaction after all`)
	}
	if req.Isolation != nil {
		i := slices.IndexFunc(isolationLevels, func(level string) bool { return strings.EqualFold(level, *req.Isolation) })
		if i < 0 {
			return p, badRequest(`"isolation" must be "read committed", "repeatable read" or "serializable", not %.40q`, *req.Isolation)
		}
		p.script.Isolation = isolationLevels[i]
	}
	if req.Caller != nil {
		if p.id.Caller, err = parseCaller(r, *req.Caller); err != nil {
			return p, err
		}
	}
	p.timeout, err = req.timeout()
	return p, err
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

func (g *Gateway) checkResources(app *credential.App, names []string) error {
	if len(names) == 0 || len(names) > wire.MaxBranches {
		return badRequest(`"resources" must name from 1 to the limit of %d resources, not %d`, wire.MaxBranches, len(names))
	}
	for i, name := range names {
		r, err := g.resources.active(name)
		if err != nil && app != nil {
			return badResource(name, "this node has no resource named "+name) // err may list the others
		}
		if err != nil {
			return badResource(name, err.Error())
		}
		if slices.Contains(names[:i], name) {
			return badRequest("resource %s is named twice, and a transaction has one branch in each resource", name)
		}
		switch r.Endpoint.Resource.(type) {
		case resource.Scripter, resource.Preparer:
		default:
			return badResource(name, "resource "+name+" is of a kind that only the SDK can use")
		}
	}
	return nil
}

// roster ties each branch to the database that this node, and most others, find under
// the resource's name.
func (g *Gateway) roster(names []string) ([]wire.Member, error) {
	roster := make([]wire.Member, len(names))
	return roster, g.inTurn(len(names), func(ctx context.Context, i int) error {
		r, err := g.resources.active(names[i])
		if err != nil {
			return unreachable(names[i], err) // it has been removed since the request was checked
		}
		m := wire.Member{Branch: wire.Instance(i + 1), Resource: names[i], Store: r.Database}
		if m.Store == 0 {
			listing, err := g.listFor(ctx, m)
			if err != nil {
				return unreachable(m.Resource, err)
			}
			m.Store = listing.Store
		}
		if err := g.agent.CheckDatabase(ctx, m.Resource, m.Store); err != nil {
			return unusable(m.Resource, fmt.Sprintf("this node disagrees with the others about resource %s: %v", m.Resource, err))
		}
		roster[i] = m
		return nil
	})
}

// listFor returns a fresh listing from the endpoint that serves a branch.
func (g *Gateway) listFor(ctx context.Context, m wire.Member) (rm.Listing, error) {
	e, err := g.resources.borrow(m.Resource, m.Store)
	if err != nil {
		return rm.Listing{}, err
	}
	defer e.giveBack()
	return e.fresh(ctx)
}

func (g *Gateway) scripts(tx snapshot, p plan) ([]script, error) {
	scripts := make([]script, len(tx.Roster))
	write := func(ctx context.Context, i int) (err error) {
		s := script{Resource: tx.Roster[i].Resource, XID: tx.xid(i).String(), Script: serviceScript}
		e, err := g.resources.borrow(s.Resource, tx.Roster[i].Store)
		if err != nil {
			return unreachable(s.Resource, err)
		}
		defer e.giveBack()
		if db, ok := e.Resource.(resource.Scripter); ok {
			if s.Script, err = db.Script(ctx, tx.xid(i), time.Until(tx.Deadline), p.script); err != nil {
				return unreachable(s.Resource, err)
			}
		}
		if p.plain {
			s.Script = callerscript.Script{Begin: s.Begin, Prepare: s.Prepare}
		}
		scripts[i] = s
		return nil
	}
	if p.script.Compact {
		return scripts, g.inTurn(len(scripts), write)
	}
	errs := make([]error, len(scripts))
	g.inResources(len(scripts), func(ctx context.Context, i int) { errs[i] = write(ctx, i) })
	return scripts, cmp.Or(errs...)
}

var serviceScript = callerscript.Script{Kind: "service", Begin: []string{}, Prepare: []string{}}

func unreachable(name string, err error) error {
	return unusable(name, fmt.Sprintf("this node cannot use resource %s: %v", name, err))
}

func badResource(name, detail string) error {
	return &problem{Status: http.StatusBadRequest, Detail: detail, Resource: name}
}

func unusable(name, detail string) error {
	return &problem{Status: http.StatusServiceUnavailable, Detail: detail, Resource: name}
}
