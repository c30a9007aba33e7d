package client_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"testing"

	"github.com/paxoscommit/paxoscommit/client"
)

const receiptHeader = "Paxos-Commit-Receipt"

func (f *fixture) serve(h http.Handler) string {
	s := httptest.NewUnstartedServer(h)
	s.Config.ErrorLog = log.New(io.Discard, "", 0)
	s.Start()
	f.t.Cleanup(s.Close)
	return s.URL
}

// mover is a service that moves 1, and then answers as it is told.
func (f *fixture) mover(answer http.HandlerFunc) http.Handler {
	return f.service().Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if err := f.both(r.Context(), client.FromContext(r.Context())); err != nil {
			f.t.Error(err)
		}
		answer(w, r)
	}))
}

func created(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Location", "/1")
	w.WriteHeader(http.StatusEarlyHints)
	w.WriteHeader(http.StatusCreated)
	fmt.Fprint(w, "done")
}

// post returns the status, the Location and the body, or the error.
func post(ctx context.Context, url string) string {
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, url, nil)
	if err != nil {
		return err.Error()
	}
	resp, err := (&http.Client{Transport: client.Transport(nil)}).Do(req)
	if err != nil {
		return err.Error()
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	return fmt.Sprintf("%d %s %s %v", resp.StatusCode, resp.Header.Get("Location"), body, err)
}

// proxy returns a reverse proxy that changes each response.
func (f *fixture) proxy(to http.Handler, change func(*http.Response) error) http.Handler {
	target, err := url.Parse(f.serve(to))
	must(f.t, err)
	p := httputil.NewSingleHostReverseProxy(target)
	p.ModifyResponse, p.ErrorLog = change, log.New(io.Discard, "", 0)
	return p
}

// In each case the caller ignores what it is told, and commits.
func TestOverHTTP(t *testing.T) {
	redirecting := func(first, then http.Handler) http.Handler {
		mux := http.NewServeMux()
		mux.Handle("/{$}", first)
		mux.Handle("/next", then)
		return mux
	}
	for name, c := range map[string]struct {
		service func(f *fixture) http.Handler
		told    string
		moved   int64
		aborts  string
	}{
		"a success": {told: "201 /1 done <nil>", moved: 1, service: func(f *fixture) http.Handler { return f.mover(created) }},
		"no answer": {told: "200   <nil>", moved: 1, service: func(f *fixture) http.Handler {
			return f.mover(func(http.ResponseWriter, *http.Request) {})
		}},
		"a failure": {told: "404  404 page", service: func(f *fixture) http.Handler { return f.mover(http.NotFound) }},
		"a panic": {told: "EOF", service: func(f *fixture) http.Handler {
			return f.mover(func(w http.ResponseWriter, r *http.Request) { created(w, r); panic("boom") })
		}},
		"a long body": {told: "500  the service could not", service: func(f *fixture) http.Handler {
			return f.mover(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(make([]byte, 8<<20+1)) })
		}},
		"a failed prepare": {told: "500  the service could not", service: func(f *fixture) http.Handler {
			spare := f.database("spare", "SPARE_URL")
			return f.mover(func(w http.ResponseWriter, r *http.Request) {
				if _, err := spare.Add(r.Context(), unreliableTx{client.FromContext(r.Context()), true}, f.account, 1); err != nil {
					f.t.Error(err)
				}
				created(w, r)
			})
		}},
		"a closed client": {told: "503", service: func(f *fixture) http.Handler {
			c := f.service()
			c.Close()
			return c.Handler(http.HandlerFunc(created))
		}},
		"no middleware":    {told: "no " + receiptHeader, aborts: "has not joined", service: func(*fixture) http.Handler { return http.HandlerFunc(created) }},
		"middleware twice": {told: "201", moved: 1, service: func(f *fixture) http.Handler { return f.service().Handler(f.mover(created)) }},
		"a service that calls another": {told: "200  201", moved: 1, service: func(f *fixture) http.Handler {
			inner := f.serve(f.mover(created))
			return f.service().Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, post(r.Context(), inner)) }))
		}},
		"a proxy drops the receipt": {told: "no " + receiptHeader, aborts: "a proxy drops", service: func(f *fixture) http.Handler {
			return f.proxy(f.mover(created), func(r *http.Response) error { r.Header.Del(receiptHeader); return nil })
		}},
		"a proxy drops the join token": {told: "400  the request must be part", service: func(f *fixture) http.Handler {
			h := f.mover(created)
			return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { clear(r.Header); h.ServeHTTP(w, r) })
		}},
		"a proxy damages the join token": {told: "damaged or cut short", service: func(f *fixture) http.Handler {
			h := f.mover(created)
			return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				r.Header["Paxos-Commit-Token"][0] += "0"
				h.ServeHTTP(w, r)
			})
		}},
		"a proxy fails": {told: "502", service: func(f *fixture) http.Handler {
			return f.proxy(f.mover(created), func(r *http.Response) error { r.StatusCode = http.StatusBadGateway; return nil })
		}},
		"the body is cut short": {told: "EOF", service: func(f *fixture) http.Handler {
			return f.proxy(f.mover(created), func(r *http.Response) error { r.Header.Set("Content-Length", "99"); return nil })
		}},
		"a redirect": {told: "201", moved: 1, service: func(f *fixture) http.Handler {
			return redirecting(http.RedirectHandler("/next", http.StatusTemporaryRedirect), f.mover(created))
		}},
		"a redirect after work fails": {told: "404", aborts: "redirected", service: func(f *fixture) http.Handler {
			return redirecting(f.mover(http.RedirectHandler("/next", http.StatusSeeOther).ServeHTTP), http.NotFoundHandler())
		}},
		"a redirect to another host": {told: "another host", service: func(f *fixture) http.Handler {
			other := f.serve(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { f.t.Error("the other host was asked") }))
			return http.RedirectHandler(other, http.StatusTemporaryRedirect)
		}},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			url := f.serve(c.service(f))
			err := f.run(f.ctx, func(ctx context.Context, _ *client.Tx) error {
				if told := post(ctx, url); !strings.Contains(told, c.told) {
					t.Errorf("the caller is told %q, want %q", told, c.told)
				}
				return nil
			})
			if c.aborts != "" {
				f.wantAborted(err, c.aborts)
			} else {
				must(t, err)
				f.wantMoved(c.moved)
			}
		})
	}
}

func TestARequestNeedsAnOpenTransaction(t *testing.T) {
	f := newFixture(t)
	tx, _ := f.begin()
	url := f.serve(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { t.Error("the request was sent") }))
	must(t, tx.Rollback())
	for want, ctx := range map[string]context.Context{"carries no transaction": f.ctx, "has ended": client.NewContext(f.ctx, tx)} {
		if told := post(ctx, url); !strings.Contains(told, want) {
			t.Errorf("the caller is told %q, want %q", told, want)
		}
	}
}

func TestACommitDuringARequestAborts(t *testing.T) {
	f := newFixture(t)
	tx, _ := f.begin()
	result := make(chan error, 1)
	url := f.serve(f.mover(func(w http.ResponseWriter, r *http.Request) {
		result <- errors.Join(f.twin().both(f.ctx, tx), tx.Commit(f.ctx))
		created(w, r)
	}))
	if told := post(client.NewContext(f.ctx, tx), url); !strings.Contains(told, "has ended") {
		t.Errorf("the caller is told %q", told)
	}
	f.wantAborted(<-result, "still under way")
	f.twin().wantMoved(0)
}
