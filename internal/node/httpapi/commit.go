package httpapi

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/audit"
	"github.com/paxoscommit/paxoscommit/internal/base/tracing"
	"github.com/paxoscommit/paxoscommit/internal/base/txstats"
	"github.com/paxoscommit/paxoscommit/internal/core/gateway"
	"github.com/paxoscommit/paxoscommit/internal/core/httpcaller"
	"github.com/paxoscommit/paxoscommit/internal/node/crashpoint"
	"github.com/paxoscommit/paxoscommit/internal/resource"
	"github.com/paxoscommit/paxoscommit/internal/sdk/agent"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// An endRequest is the body of a commit or an abort.
type endRequest struct {
	Roster string   `json:"roster"`
	Unused []string `json:"unused"`
	Reason string   `json:"reason"` // why the caller aborts

	id     wire.TxID
	roster []wire.Member // from Roster
}

func (g *Gateway) commit(c call, r *http.Request) (any, error) {
	end, err := g.readEnd(r)
	switch {
	case err != nil:
		return nil, err
	case end.roster == nil && httpcaller.IsCompact(end.id):
		return nil, badRequest(`the transaction was begun with "compact":true, so its commit needs the "roster" that the begin returned`)
	// A service must not be asked to prepare once the outcome is known, since it may hold a
	// late copy of a call.
	case end.roster != nil && !slices.ContainsFunc(end.roster, func(m wire.Member) bool { return g.isService(m.Resource) }):
		return g.commitCompact(c, end)
	}
	tx, err := g.ask(end.id)
	switch {
	case err != nil:
		return nil, err
	case tx.ID.Caller != wire.CallerHTTP && !tx.Forgotten:
		return nil, &problem{Status: http.StatusConflict, Detail: "the transaction was begun with the SDK, and only its own application can commit it"}
	}
	tx = end.complete(tx)
	if err := g.checkScope(r, tx); err != nil {
		return nil, err
	}
	if err := end.checkUnused(tx.Roster); err != nil {
		return nil, err
	}
	req := gateway.Commit(end.survey(tx), g.isService)
	g.confirm(c, req)
	return g.conclude(c, tx, req)
}

// commitCompact asks the acceptors nothing before it votes. If it cannot vote, that may be because
// an earlier request has committed, so it asks them then.
func (g *Gateway) commitCompact(c call, end endRequest) (any, error) {
	tx := snapshot{Txn: agent.Txn{ID: end.id}, Roster: end.roster}
	req := gateway.Commit(end.survey(tx), g.isService)
	g.confirm(c, req)
	if req.Votes() {
		if g.unregistered.take(end.id) {
			req.VoteAlone()
		}
		return g.conclude(c, tx, req)
	}
	surveyed, err := g.ask(end.id)
	if err != nil {
		return nil, err
	}
	if surveyed.final() {
		tx = end.complete(surveyed)
		req = gateway.Commit(end.survey(tx), g.isService)
	}
	return g.conclude(c, tx, req)
}

func (g *Gateway) abort(c call, r *http.Request) (any, error) {
	end, err := g.readEnd(r)
	if err != nil {
		return nil, err
	}
	c.reason = end.Reason
	if end.roster != nil {
		g.unregistered.take(end.id)
	}
	tx, err := g.ask(end.id)
	if err != nil {
		return nil, err
	}
	tx = end.complete(tx)
	if err := g.checkScope(r, tx); err != nil {
		return nil, err
	}
	return g.conclude(c, tx, gateway.Abort(end.survey(tx)))
}

// readEnd checks a request to commit or abort, and waits for a majority.
func (g *Gateway) readEnd(r *http.Request) (end endRequest, err error) {
	end.id, err = pathID(r)
	if err := cmp.Or(err, decode(r, &end)); err != nil {
		return end, err
	}
	if end.Roster != "" {
		if end.roster, err = httpcaller.ReadRoster(end.id, end.Roster); err != nil {
			return end, badRequest(`"roster" is wrong: %v`, err)
		}
		if err := g.checkScope(r, snapshot{Txn: agent.Txn{ID: end.id}, Roster: end.roster}); err != nil {
			return end, err
		}
	}
	if err := end.checkUnused(end.roster); err != nil {
		return end, err
	}
	return end, g.reach(end.id)
}

// checkUnused passes anything if the roster is not known.
func (end endRequest) checkUnused(roster []wire.Member) error {
	for _, name := range end.Unused {
		if len(roster) > 0 && !slices.ContainsFunc(roster, func(m wire.Member) bool { return m.Resource == name }) {
			return badRequest(`"unused" names %.80q, which is not among the transaction's resources`, name)
		}
	}
	return nil
}

// complete adds the caller's roster to a survey that has found none.
func (end endRequest) complete(tx snapshot) snapshot {
	if len(tx.Roster) == 0 {
		tx.Roster = end.roster
	}
	return tx
}

func (end endRequest) survey(tx snapshot) gateway.Survey {
	return gateway.Survey{Tx: tx.ID, Final: tx.final(), Roster: tx.Roster, Finished: tx.Finished, Unused: end.Unused}
}

func (g *Gateway) isService(name string) bool {
	_, service := g.resources.kindOf(name).(resource.Preparer)
	return service
}

// confirm looks for each branch in its database, until one is shown not to be prepared.
func (g *Gateway) confirm(c call, req *gateway.Request) {
	refused, stop := context.WithCancel(g.life)
	defer stop()
	g.inResources(len(req.Branches), func(ctx context.Context, i int) {
		b := &req.Branches[i]
		if b.Next() == gateway.Done {
			return
		}
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		defer context.AfterFunc(refused, cancel)()
		span := c.span.Prepare(c.ctx, b.Resource(), b.XID())
		g.drive(ctx, b)
		if b.Refused() {
			stop()
		}
		span.EndOK(b.Succeeded())
	})
}

// conclude has the outcome chosen, unless the survey found it, and applies it.
func (g *Gateway) conclude(c call, survey snapshot, req *gateway.Request) (any, error) {
	if err := req.Unknown(); err != nil {
		return nil, unknown(survey.ID, fmt.Errorf("%w; ask again, here or on another node, or abort", err))
	}
	overHTTP := survey.ID.Caller == wire.CallerHTTP
	if survey.Forgotten || (survey.final() && !overHTTP) {
		return g.verdict(survey, audit.Request{}), nil
	}
	var vote tracing.Span
	if !survey.final() {
		vote = c.span.Vote(c.ctx)
	}
	objection, byResource := req.Objection()
	var own audit.Request
	if objection != "" {
		own = g.announceAbort(c, survey.ID, objection)
	}
	tx, _ := g.await(g.agent.Submit(req, survey.Txn, vote))
	vote.EndOK(tx.final())
	finished := g.apply(c, tx, req)
	// The nodes are told that the trace is over only for an HTTP caller's transaction that
	// has ended. A zero span sends no note.
	var ended tracing.Span
	if overHTTP && tx.final() {
		ended = c.span
	}
	g.agent.EndRequest(tx.Txn, req, tracing.Last(finished), ended)
	if overHTTP && !survey.final() && len(survey.Roster) > 0 {
		g.record(c, tx, ifAborted(objection, byResource))
	}
	if !tx.final() {
		return nil, unknown(tx.ID, g.noAnswer())
	}
	return g.verdict(tx, own), nil
}

// announceAbort logs a request that is about to have a transaction aborted, and tells the nodes whose
// it is, since they see only the gateway.
func (g *Gateway) announceAbort(c call, id wire.TxID, objection string) audit.Request {
	if c.reason != "" {
		objection += ": " + c.reason
	}
	by := asker(c.request, objection)
	by.Log(g.cfg.Log, slog.LevelInfo, audit.Abort, "asked to abort a transaction", "tx", id.String())
	g.agent.TellNodes(audit.Note{Request: by, Tx: id}.Message(audit.TopicReason))
	return by
}

// ifAborted returns how to count a request's transaction, should it abort.
func ifAborted(objection string, byResource bool) txstats.Ending {
	switch {
	case byResource:
		return txstats.AbortedByResource
	case objection != "":
		return txstats.AbortedByApplication
	default:
		return txstats.AbortedByRecovery
	}
}

// apply finishes the branches if the outcome is known, and reports whether all are finished.
func (g *Gateway) apply(c call, tx snapshot, req *gateway.Request) bool {
	req.Apply(tx.Outcome, tx.Roster)
	if tx.ID.Caller == wire.CallerHTTP && tx.Outcome != wire.Undecided {
		crashpoint.Reach(crashpoint.AfterVotes)
	}
	g.inResources(len(req.Branches), func(ctx context.Context, i int) {
		if b := &req.Branches[i]; b.Next() != gateway.Done {
			span := c.span.Finish(c.ctx, b.Resource(), b.XID(), b.Outcome())
			g.drive(ctx, b)
			span.EndOK(b.Succeeded())
		}
	})
	for i := range req.Branches {
		if !req.Acknowledged(i) {
			return false
		}
	}
	return true
}

// contentionPause is how long to leave a branch to somebody else who is finishing it.
const contentionPause = 5 * time.Millisecond

// drive carries out a branch's calls until it has no more.
func (g *Gateway) drive(ctx context.Context, b *gateway.Branch) {
	name := b.Resource()
	l, missing := g.resources.borrow(name, b.Database())
	if missing == nil {
		defer l.giveBack()
	}
	for {
		if b.Contended() {
			time.Sleep(contentionPause)
		}
		switch call := b.Next(); {
		case call == gateway.Done:
			return
		case missing != nil && call == gateway.Prepare:
			b.Prepared(missing)
		case missing != nil:
			b.Listed(rm.Listing{}, 0, missing)
		case call == gateway.Prepare:
			b.Prepared(prepare(ctx, l.Resource, b.XID()))
		case call == gateway.List:
			listing, err := l.fresh(ctx)
			b.Listed(listing, g.agent.LatestTerm(name, listing.Store), err)
		default:
			b.Finished(l.Finish(ctx, b.XID(), b.Outcome()))
		}
	}
}

// prepare asks a service to prepare. The name may have come to mean another kind since the
// request began.
func prepare(ctx context.Context, r rm.Resource, xid wire.XID) error {
	if service, ok := r.(resource.Preparer); ok {
		return service.Prepare(ctx, xid)
	}
	return errors.New("the resource is no longer a service")
}
