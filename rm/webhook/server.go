package webhook

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"

	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A Server meets the contract for a service that keeps its data in a database that
// can prepare, such as PostgreSQL. It is the handler for the resource's URL, and
// the service's own handlers do their work through [Server.Call].
//
// Prepared branches are the database's, and outlive the Server. Unprepared ones are
// in its memory, so a branch's calls and its prepare must reach one process.
type Server struct {
	source   rm.Source
	resource rm.Resource
	secrets  []string
	branches branches
}

// NewServer takes two views of one database, such as postgres.FromPool and
// postgres.Open give, which remain the caller's to close. Any of the secrets may
// sign a request, so that one can replace another without a pause.
func NewServer(source rm.Source, resource rm.Resource, secrets ...string) (*Server, error) {
	if len(secrets) == 0 || slices.ContainsFunc(secrets, func(s string) bool { return len(s) < minSecret }) {
		return nil, errShortSecret
	}
	return &Server{source: source, resource: resource, secrets: slices.Clone(secrets)}, nil
}

// Close rolls back the unprepared branches, and refuses further calls.
func (s *Server) Close() error {
	s.branches.close()
	return nil
}

// ServeHTTP answers the contract's requests.
func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, err := Verify(r, s.secrets...)
	if err != nil {
		http.Error(w, err.Error(), http.StatusUnauthorized)
		return
	}
	q, xid, err := parseRequest(body)
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	var answer reply
	switch ctx := r.Context(); q.Op {
	case opPrepare:
		answer, err = s.prepare(ctx, xid)
	case opCommit:
		answer, err = s.finish(ctx, xid, wire.Committed)
	case opRollback:
		s.branches.drop(xid, errRolledBack)
		answer, err = s.finish(ctx, xid, wire.Aborted)
	case opList:
		answer, err = s.list(ctx, q.Limit)
	}
	if err != nil {
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(answer) // whoever misses it asks again
}

func parseRequest(body []byte) (q request, xid wire.XID, err error) {
	if err := json.Unmarshal(body, &q); err != nil {
		return q, xid, err
	}
	switch q.Op {
	case opPrepare, opCommit, opRollback:
		xid, err = wire.ParseXID(q.XID)
	case opList:
		if q.Limit < 1 {
			err = errors.New("the limit must be at least 1")
		}
	default:
		err = fmt.Errorf("there is no op %.40q", q.Op)
	}
	return q, xid, err
}

// prepare never opens a branch, so it cannot revive one that was rolled back.
func (s *Server) prepare(ctx context.Context, xid wire.XID) (reply, error) {
	b, cause := s.branches.find(xid)
	if b != nil {
		var database wire.StoreID
		database, cause = b.prepare()
		if cause == nil {
			return reply{Result: resultPrepared, Store: database.String()}, nil
		}
	}
	// An earlier request may have prepared it.
	l, err := s.resource.List(ctx)
	if err != nil {
		return reply{}, fmt.Errorf("%w; %w", cause, err)
	}
	if slices.Contains(l.Branches, xid) {
		return reply{Result: resultPrepared, Store: l.Store.String()}, nil
	}
	return reply{Result: resultRefused, Reason: cause.Error()}, nil
}

func (s *Server) finish(ctx context.Context, xid wire.XID, outcome wire.Outcome) (reply, error) {
	err := s.resource.Finish(ctx, xid, outcome)
	if errors.Is(err, rm.ErrNotPrepared) {
		return reply{Result: resultAbsent}, nil
	}
	return reply{Result: resultDone}, err
}

func (s *Server) list(ctx context.Context, limit int) (reply, error) {
	l, err := s.resource.List(ctx)
	r := reply{Result: resultListed, Store: l.Store.String(), XIDs: []string{}, Complete: l.Complete && len(l.Branches) <= limit}
	if l.History.Run != 0 {
		r.Run = strconv.FormatUint(l.History.Run, 16)
	}
	for _, xid := range l.Branches[:min(len(l.Branches), limit)] {
		r.XIDs = append(r.XIDs, xid.String())
	}
	return r, err
}
