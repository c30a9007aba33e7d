package httpapi

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/crashpoint"
	"github.com/paxoscommit/paxoscommit/internal/resource"
	"github.com/paxoscommit/paxoscommit/internal/session"
	"github.com/paxoscommit/paxoscommit/internal/tally"
	"github.com/paxoscommit/paxoscommit/internal/tracing"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A verdict answers a commit or an abort.
type verdict struct {
	ID      string `json:"id"`
	Outcome string `json:"outcome"`
	Reason  string `json:"reason,omitempty"`
}

// verdict takes what, if anything, this request has seen to make it abort. The nodes
// store no reason.
func (k knowledge) verdict(cause string) verdict {
	v := verdict{ID: k.id.String(), Outcome: k.outcome.String()}
	late := fmt.Sprintf("its timeout of %v has passed, perhaps in a lock wait or a deadlock across resources", k.timeout())
	switch {
	case k.forgotten:
		v.Outcome, v.Reason = "forgotten", "it ended longer ago than the nodes keep outcomes, and may have committed"
	case k.outcome == wire.Undecided:
		v.Outcome = "pending"
	case k.outcome == wire.Committed:
	case k.late() && cause == "":
		v.Reason = late + ", unless an earlier request aborted it"
	case k.late():
		v.Reason = late + ": " + cause
	case cause == "" && k.refusal != 0:
		v.Reason = fmt.Sprintf("a node refused it: %v", k.refusal)
	default:
		v.Reason = cmp.Or(cause, "another request aborted it, or the nodes did, having lost touch with whoever was committing it")
	}
	return v
}

func (g *Gateway) commit(c call, r *http.Request) (any, error) {
	k, err := g.surveyToEnd(r)
	switch {
	case err != nil:
		return nil, err
	case k.id.Caller != wire.CallerHTTP && !k.forgotten:
		return nil, &problem{Status: http.StatusConflict, Detail: "the transaction was begun with the SDK, and only its own application can commit it"}
	case k.settled():
		return g.conclude(c, k, objection{})
	case len(k.roster) == 0:
		return g.conclude(c, k, objection{tally.AbortedByApplication, "no node knows of its beginning"})
	}
	no, err := g.confirm(c, k)
	if no == "" && err != nil {
		// Another node may reach the resource, and the deadline ends it otherwise.
		return nil, unknown(k.id, fmt.Errorf("%w; ask again, here or on another node, or abort", err))
	}
	if no != "" {
		return g.conclude(c, k, objection{tally.AbortedByResource, no})
	}
	return g.conclude(c, k, objection{})
}

func (g *Gateway) abort(c call, r *http.Request) (any, error) {
	k, err := g.surveyToEnd(r)
	if err != nil {
		return nil, err
	}
	if k.settled() {
		return g.conclude(c, k, objection{})
	}
	return g.conclude(c, k, objection{tally.AbortedByApplication, "the caller asked for the abort"})
}

func (g *Gateway) surveyToEnd(r *http.Request) (knowledge, error) {
	id, err := pathID(r)
	if err := cmp.Or(err, decode(r, &struct{}{})); err != nil {
		return knowledge{}, err
	}
	return g.survey(id)
}

// confirm returns nothing if each branch is prepared in its store. As soon as one is
// shown not to be, no says which. err is for one that cannot be checked.
func (g *Gateway) confirm(c call, k knowledge) (no string, err error) {
	noes, errs := make([]string, len(k.roster)), make([]error, len(k.roster))
	hopeless, giveUp := context.WithCancel(g.life)
	defer giveUp()
	g.inResources(len(k.roster), func(ctx context.Context, i int) {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		defer context.AfterFunc(hopeless, cancel)()
		span := c.span.Prepare(c.ctx, k.roster[i].Resource, k.xid(i))
		no, err := g.confirmBranch(ctx, k.roster[i], k.xid(i))
		if err != nil {
			errs[i] = fmt.Errorf("this node cannot tell whether the branch in resource %s is prepared: %w", k.roster[i].Resource, err)
		} else if no != "" {
			noes[i] = fmt.Sprintf("the branch in resource %s is not prepared: %s", k.roster[i].Resource, no)
			giveUp()
		}
		span.EndOK(err == nil && no == "")
	})
	return cmp.Or(noes...), cmp.Or(errs...)
}

func (g *Gateway) confirmBranch(ctx context.Context, m wire.Member, xid wire.XID) (no string, err error) {
	l, err := g.resource(m.Resource)
	if err != nil {
		return "", err
	}
	no = `one of its statements failed, its "prepare" statements were not run on the connection that ran "begin", ` +
		"or the caller is connected to another database than the nodes are"
	if service, ok := l.Resource.(resource.Preparer); ok {
		if err := service.Prepare(ctx, xid); errors.Is(err, rm.ErrNotPrepared) {
			return err.Error() + "; a call failed, none was made with the branch's xid, or the calls went to another service than the nodes' do", nil
		} else if err != nil {
			return "", err
		}
		no = "the service answered that it was, and does not list it"
	}
	if held, err := l.holds(ctx, m.Store, xid); held || err != nil {
		return "", err
	}
	return no, nil
}

// An objection is why a request will not have its transaction commit. Only the zero
// one is none.
type objection struct {
	ending tally.Ending
	text   string
}

// conclude has the outcome chosen, unless the survey found it, and applies it. A
// branch that is not prepared may have been committed through another node, so only
// the acceptors can tell the outcome.
func (g *Gateway) conclude(c call, survey knowledge, against objection) (any, error) {
	ours, prepared := survey.id.Caller == wire.CallerHTTP, !survey.settled() && against == objection{}
	if survey.forgotten || survey.settled() && !ours {
		return survey.verdict(""), nil
	}
	var vote tracing.Span
	if !survey.settled() {
		vote = c.span.Vote(c.ctx)
	}
	k, _ := g.await(func(s *session.Session, now time.Duration) *session.Txn {
		t := s.Resume(now, survey.txn)
		switch {
		case survey.settled():
		case prepared:
			g.agent.TraceInStep(tracing.Voting, survey.id, vote)
			s.Commit(now, t)
		default:
			s.Abandon(now, t)
		}
		return t
	})
	vote.EndOK(k.settled())
	// A roster is chosen once, so the survey's is the decision's if it has found any.
	acknowledged := make([]bool, len(survey.roster))
	if ours && k.outcome != wire.Undecided {
		crashpoint.Reach(crashpoint.AfterVotes)
		g.inResources(len(survey.roster), func(ctx context.Context, i int) {
			if acknowledged[i] = survey.finished[i]; !acknowledged[i] {
				span := c.span.Finish(c.ctx, survey.roster[i].Resource, survey.xid(i), k.outcome)
				acknowledged[i] = g.finish(ctx, survey.roster[i], survey.xid(i), k.outcome, prepared)
				span.EndOK(acknowledged[i])
			}
		})
	}
	g.agent.Step(func(s *session.Session, now time.Duration) {
		s.End(now, k.txn, func(i int) bool { return acknowledged[i] })
		if ours && k.settled() {
			g.agent.TraceInStep(tracing.Last(!slices.Contains(acknowledged, false)), k.id, c.span)
		}
	})
	if prepared {
		against.ending = tally.AbortedByRecovery
	}
	if ours && !survey.settled() && len(survey.roster) > 0 {
		g.record(c, k, against.ending)
	}
	if !k.settled() {
		return nil, unknown(k.id, g.silence())
	}
	return k.verdict(against.text), nil
}

// rivalPause is how long to leave a branch to somebody else who is finishing it.
const rivalPause = 5 * time.Millisecond

// finish applies an outcome, and reports whether the branch's own store has shown it
// done. seen says that this request has found the branch in that store already.
func (g *Gateway) finish(ctx context.Context, m wire.Member, xid wire.XID, outcome wire.Outcome, seen bool) bool {
	l, err := g.resource(m.Resource)
	if err != nil {
		return false
	}
	// A rollback is right in any store, and drops a service's unprepared work too.
	for look := !seen && outcome == wire.Committed; ; look = true {
		if look {
			if held, err := l.holds(ctx, m.Store, xid); !held {
				return err == nil
			}
		}
		if err := l.Finish(ctx, xid, outcome); !errors.Is(err, rm.ErrBusy) && !errors.Is(err, rm.ErrNotPrepared) {
			return err == nil
		}
		if look {
			time.Sleep(rivalPause)
		}
	}
}
