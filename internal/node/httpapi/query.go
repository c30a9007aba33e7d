package httpapi

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strconv"

	"github.com/paxoscommit/paxoscommit/internal/base/audit"
	"github.com/paxoscommit/paxoscommit/internal/core/gateway"
	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/internal/core/sweep"
	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	defaultPage = 100
	maxPage     = 1000
)

type transaction struct {
	verdict
	Branches []branch `json:"branches"`
}

type branch struct {
	Resource string `json:"resource"`
	XID      string `json:"xid"`
	State    string `json:"state"`
}

func (g *Gateway) show(r *http.Request) (any, error) {
	id, err := pathID(r)
	if err != nil {
		return nil, err
	}
	tx, err := g.survey(id)
	if err == nil {
		err = g.checkScope(r, tx)
	}
	if err != nil {
		return nil, err
	}
	branches := g.branches(tx)
	if !tx.final() && slices.ContainsFunc(branches, func(b branch) bool { return b.State == absent[wire.Undecided] }) {
		// A branch that is absent may still be at work, or may have been decided and finished
		// since the survey. A second survey tells which.
		if again, err := g.survey(id); err == nil && again.final() {
			tx = again
			branches = g.branches(again)
		}
	}
	return transaction{g.verdict(tx, audit.Request{}), branches}, nil
}

// absent is the state of a branch that its database does not hold prepared.
var absent = map[wire.Outcome]string{wire.Undecided: "working", wire.Committed: "committed", wire.Aborted: "aborted"}

func (g *Gateway) branches(tx snapshot) []branch {
	if tx.Forgotten {
		return []branch{}
	}
	branches := make([]branch, len(tx.Roster))
	g.inResources(len(tx.Roster), func(ctx context.Context, i int) {
		b := branch{Resource: tx.Roster[i].Resource, XID: tx.xid(i).String(), State: "unknown"}
		if tx.Finished[i] {
			b.State = absent[wire.Committed]
		} else if held, err := g.holds(ctx, tx.Roster[i], tx.xid(i)); held {
			b.State = "prepared"
		} else if err == nil {
			b.State = absent[tx.Outcome]
		}
		branches[i] = b
	})
	return branches
}

// holds reports whether a branch is prepared in its database now. It fails if it cannot tell,
// or if the branch of a commit may be absent because the database has lost it.
func (g *Gateway) holds(ctx context.Context, m wire.Member, xid wire.XID) (bool, error) {
	listing, err := g.listFor(ctx, m)
	if err != nil {
		return false, err
	}
	held, err := gateway.Holds(listing, g.agent.LatestTerm(m.Resource, m.Store), m.Store, xid)
	if err == nil && !held && sweep.Weigh(listing, m) != sweep.Finished {
		err = errors.New("the server may never have had the branch")
	}
	return held, err
}

type page struct {
	Transactions []doubt `json:"transactions"`
	Next         string  `json:"next,omitempty"`
}

type doubt struct {
	ID      string   `json:"id"`
	Outcome string   `json:"outcome"`
	AgeMs   int64    `json:"age_ms"`
	Waiting []string `json:"waiting"`
}

func (g *Gateway) list(r *http.Request) (any, error) {
	limit, after, err := parsePaging(r.URL.RawQuery)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(g.life, answerTimeout)
	defer cancel()
	doubts, err := g.cfg.Doubts(ctx, appOf(r))
	if err != nil {
		return nil, err
	}
	p := page{Transactions: []doubt{}}
	for _, d := range doubts {
		if after != nil && replica.CompareIDs(d.Tx, *after) <= 0 {
			continue
		}
		if len(p.Transactions) == limit {
			p.Next = p.Transactions[limit-1].ID
			break
		}
		outcome := d.Outcome.String()
		if d.Outcome == wire.Undecided {
			outcome = "pending"
		}
		p.Transactions = append(p.Transactions, doubt{d.Tx.String(), outcome, d.Age.Milliseconds(), append([]string{}, d.Waiting...)})
	}
	return p, nil
}

func parsePaging(rawQuery string) (limit int, after *wire.TxID, err error) {
	query, err := url.ParseQuery(rawQuery)
	if err != nil {
		return 0, nil, badRequest("the query cannot be read: %v", err)
	}
	for name, values := range query {
		if name != "state" && name != "limit" && name != "after" {
			return 0, nil, badRequest("unknown parameter %.80q: there are state, limit and after", name)
		} else if len(values) > 1 {
			return 0, nil, badRequest("the parameter %q is given twice", name)
		}
	}
	if query.Get("state") != "in-doubt" {
		return 0, nil, badRequest("only the transactions in doubt can be listed: ask for state=in-doubt")
	}
	limit = defaultPage
	if query.Has("limit") {
		limit, err = strconv.Atoi(query.Get("limit"))
		if err != nil || limit < 1 || limit > maxPage {
			return 0, nil, badRequest(`"limit" must be a number from 1 to %d, not %.40q`, maxPage, query.Get("limit"))
		}
	}
	if text := query.Get("after"); text != "" {
		id, err := wire.ParseTxID(text)
		if err != nil {
			return 0, nil, badRequest(`"after" takes the "next" of the page before: %v`, err)
		}
		after = &id
	}
	return limit, after, nil
}
