package httpapi

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/tracing"
	"github.com/paxoscommit/paxoscommit/internal/base/txstats"
	"github.com/paxoscommit/paxoscommit/internal/core/gateway"
	"github.com/paxoscommit/paxoscommit/internal/core/session"
	"github.com/paxoscommit/paxoscommit/internal/node/crashpoint"
	"github.com/paxoscommit/paxoscommit/internal/resource"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A verdict answers a commit or an abort.
type verdict struct {
	ID      string `json:"id"`
	Outcome string `json:"outcome"`
	Reason  string `json:"reason,omitempty"`
	Cause   string `json:"cause,omitempty"`
}

// verdict formats the outcome. The nodes store no reason for an abort, so the reason comes
// from cause, which is what this request has seen, or is inferred if cause is empty.
func (tx snapshot) verdict(cause string) verdict {
	v := verdict{ID: tx.ID.String(), Outcome: tx.Outcome.String()}
	late := fmt.Sprintf("its timeout of %v has passed, perhaps in a lock wait or a deadlock that the nodes cannot see", tx.timeout())
	switch {
	case tx.Forgotten:
		v.Outcome = "forgotten"
		v.Reason = "it ended longer ago than the nodes keep outcomes, and may have committed"
	case tx.Outcome == wire.Undecided:
		v.Outcome = "pending"
	case tx.Outcome == wire.Committed:
	case session.MayCommitDirectly(tx.ID) && len(tx.Roster) == 0:
		v.Outcome = "forgotten"
		v.Reason = "it was allowed to commit directly in one database, and the nodes cannot tell whether it did"
	case tx.late() && cause == "":
		v.Reason = late + ", unless an earlier request aborted it"
	case tx.late():
		v.Reason = late + ": " + cause
	case cause == "" && tx.Refusal != 0:
		v.Reason = fmt.Sprintf("a node refused it: %v", tx.Refusal)
	default:
		v.Reason = cmp.Or(cause, "another request aborted it, or the nodes did, having lost touch with whoever was committing it")
	}
	return v
}

func (g *Gateway) commit(c call, r *http.Request) (any, error) {
	tx, err := g.surveyRequested(r)
	switch {
	case err != nil:
		return nil, err
	case tx.ID.Caller != wire.CallerHTTP && !tx.Forgotten:
		return nil, &problem{Status: http.StatusConflict, Detail: "the transaction was begun with the SDK, and only its own application can commit it"}
	}
	req := gateway.Commit(tx.survey(), g.isService)
	g.confirm(c, req)
	if err := req.Unknown(); err != nil {
		return nil, unknown(tx.ID, fmt.Errorf("%w; ask again, here or on another node, or abort", err))
	}
	return g.conclude(c, tx, req)
}

func (g *Gateway) abort(c call, r *http.Request) (any, error) {
	tx, err := g.surveyRequested(r)
	if err != nil {
		return nil, err
	}
	return g.conclude(c, tx, gateway.Abort(tx.survey()))
}

// surveyRequested checks a request to commit or abort, and surveys the transaction that it names.
func (g *Gateway) surveyRequested(r *http.Request) (snapshot, error) {
	id, err := pathID(r)
	if err := cmp.Or(err, decode(r, &struct{}{})); err != nil {
		return snapshot{}, err
	}
	return g.survey(id)
}

func (tx snapshot) survey() gateway.Survey {
	return gateway.Survey{Tx: tx.ID, Final: tx.final(), Roster: tx.Roster, Finished: tx.Finished}
}

func (g *Gateway) isService(name string) bool {
	_, service := g.cfg.Resources[name].(resource.Preparer)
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
	overHTTP := survey.ID.Caller == wire.CallerHTTP
	if survey.Forgotten || (survey.final() && !overHTTP) {
		return g.verdict(survey, ""), nil
	}
	var vote tracing.Span
	if !survey.final() {
		vote = c.span.Vote(c.ctx)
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
	objection, byResource := req.Objection()
	if overHTTP && !survey.final() && len(survey.Roster) > 0 {
		g.record(c, tx, ifAborted(objection, byResource))
	}
	if !tx.final() {
		return nil, unknown(tx.ID, g.noAnswer())
	}
	return g.verdict(tx, objection), nil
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
	l, missing := g.resource(name)
	for {
		if b.Contended() {
			time.Sleep(contentionPause)
		}
		switch call := b.Next(); {
		case call == gateway.Done:
			return
		case missing != nil:
			b.Listed(rm.Listing{}, 0, missing)
		case call == gateway.Prepare:
			b.Prepared(l.Resource.(resource.Preparer).Prepare(ctx, b.XID()))
		case call == gateway.List:
			listing, err := l.fresh(ctx)
			b.Listed(listing, g.agent.LatestTerm(name, listing.Store), err)
		default:
			b.Finished(l.Finish(ctx, b.XID(), b.Outcome()))
		}
	}
}
