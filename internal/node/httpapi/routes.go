package httpapi

import (
	"bytes"
	_ "embed"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	maxBody = 64 << 10
	// maxInFlight holds for each route, so that new transactions cannot keep out the
	// requests that free locks.
	maxInFlight = 256

	documentPath = "/openapi.json"
)

// Document describes the API in OpenAPI 3.1.
//
//go:embed openapi.json
var Document []byte

type route struct {
	pattern string
	success int
	answer  func(*Gateway, *http.Request) (any, error)
}

var routes = []route{
	{"POST /v1/transactions", http.StatusCreated, traced("paxoscommit.begin", (*Gateway).begin)},
	{"POST /v1/transactions/{id}/commit", http.StatusOK, traced("paxoscommit.commit", (*Gateway).commit)},
	{"POST /v1/transactions/{id}/abort", http.StatusOK, traced("paxoscommit.abort", (*Gateway).abort)},
	{"GET /v1/transactions/{id}", http.StatusOK, (*Gateway).show},
	{"GET /v1/transactions", http.StatusOK, (*Gateway).list},
}

// Register adds the API's routes to mux.
func (g *Gateway) Register(mux *http.ServeMux) {
	for _, rt := range routes {
		g.handle(mux, rt)
	}
	mux.HandleFunc(heartbeatPattern, g.serveHeartbeat)
	mux.HandleFunc("GET "+documentPath, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		_, _ = w.Write(Document) // a caller that misses it asks again
	})
}

// Handle adds a route that is no part of the API, with the API's limits and replies. It shows the
// whole cluster, so it refuses a token that is confined to some resources.
func (g *Gateway) Handle(mux *http.ServeMux, pattern string, answer func(*http.Request) (any, error)) {
	g.handle(mux, route{pattern, http.StatusOK, func(_ *Gateway, r *http.Request) (any, error) {
		if app := appOf(r); app != nil {
			return nil, g.forbid(r, "this shows the whole cluster, so it needs the admin key or the shared token, and not that of application %s", app.Name)
		}
		return answer(r)
	}})
}

func (g *Gateway) handle(mux *http.ServeMux, rt route) {
	inFlight := make(chan struct{}, maxInFlight)
	mux.HandleFunc(rt.pattern, func(w http.ResponseWriter, r *http.Request) {
		if reply, err := g.serve(rt, inFlight, w, r); err != nil {
			Fail(w, err)
		} else {
			write(w, rt.success, "application/json", reply)
		}
	})
}

// authenticate returns the request with its principal.
func (g *Gateway) authenticate(r *http.Request) (*http.Request, error) {
	if who, ok := g.cfg.Keys.Bearer(r); ok {
		return withPrincipal(r, who), nil
	}
	detail := "the bearer token is not this cluster's, or has been revoked"
	if scheme, _, _ := strings.Cut(r.Header.Get("Authorization"), " "); !strings.EqualFold(scheme, "Bearer") {
		detail = `the request needs the header "Authorization: Bearer TOKEN", with the contents of the cluster's token file`
	}
	return nil, &problem{Status: http.StatusUnauthorized, Detail: detail}
}

func (g *Gateway) serve(rt route, inFlight chan struct{}, w http.ResponseWriter, r *http.Request) (any, error) {
	r, err := g.authenticate(r)
	if err != nil {
		return nil, err
	}
	select {
	case inFlight <- struct{}{}:
		defer func() { <-inFlight }()
	default:
		err := fmt.Errorf("this node is at its limit of %d requests in flight for %s", maxInFlight, rt.pattern)
		if id, bad := pathID(r); bad == nil {
			err = unknown(id, err)
		}
		return nil, err
	}
	// The deadline is twice the longest request, to leave as long again for reading the body
	// and writing the reply. Setting it fails only if the connection has closed.
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(2 * longestRequest))
	r.Body = http.MaxBytesReader(w, r.Body, maxBody)
	return rt.answer(g, r)
}

func pathID(r *http.Request) (wire.TxID, error) {
	text := r.PathValue("id")
	if xid, err := wire.ParseXID(text); err == nil {
		return wire.TxID{}, NotFound("%s is a branch's xid; its transaction's id is %v", text, xid.Tx)
	}
	id, err := wire.ParseTxID(text)
	if err != nil {
		return wire.TxID{}, NotFound("%v", err)
	}
	return id, nil
}

// decode reads a JSON object, whatever the Content-Type says. An empty body counts as {}.
func decode(r *http.Request, into any) error {
	body, err := io.ReadAll(r.Body)
	if _, over := errors.AsType[*http.MaxBytesError](err); over {
		return &problem{Status: http.StatusRequestEntityTooLarge, Detail: fmt.Sprintf("the body is over the limit of %d bytes", maxBody)}
	} else if err != nil {
		return badRequest("the body cannot be read: %v", err)
	}
	if !utf8.Valid(body) || bytes.IndexByte(body, 0) >= 0 {
		return badRequest("the body must be JSON in UTF-8, and is in another encoding")
	}
	body = bytes.TrimSpace(bytes.TrimPrefix(body, []byte("\uFEFF")))
	if len(body) == 0 {
		return nil
	}
	in := json.NewDecoder(bytes.NewReader(body))
	in.DisallowUnknownFields()
	err = in.Decode(into)
	switch mismatch, _ := errors.AsType[*json.UnmarshalTypeError](err); {
	case mismatch != nil && mismatch.Field == "":
		return badRequest("the body must be a JSON object, not a JSON %s", mismatch.Value)
	case mismatch != nil:
		return badRequest(`%q cannot hold a JSON %s there; a body looks like {"resources":["orders"],"timeout":"30s"}`, mismatch.Field, mismatch.Value)
	case err != nil:
		return badRequest("the body is not the JSON that this route takes: %.200s", strings.TrimPrefix(err.Error(), "json: "))
	case in.InputOffset() < int64(len(body)):
		return badRequest("the body goes on after its JSON object")
	}
	return nil
}
