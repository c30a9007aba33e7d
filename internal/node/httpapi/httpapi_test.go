package httpapi

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/core/gateway"
	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

const token = "a-token-that-is-long-enough-for-a-keyring"

// A scripted resource answers each listing with the next that it is sent.
type scripted struct {
	rm.Resource
	listings chan rm.Listing
}

func (s scripted) List(context.Context) (rm.Listing, error) { return <-s.listings, nil }

type preparer struct{ rm.Resource }

func (preparer) Prepare(context.Context, wire.XID) error { return nil }

// start returns a function that asks a gateway which has no nodes.
func start(t *testing.T, doubts func(context.Context, *credential.App) ([]replica.Doubt, error)) func(route, body string) *httptest.ResponseRecorder {
	keys, err := credential.OpenWithToken(credential.Files{}, []byte(token))
	if err != nil {
		t.Fatal(err)
	}
	g := Start(t.Context(), Config{Keys: keys, Resources: []Resource{{Name: "a", Endpoint: NewEndpoint(preparer{})}, {Name: "kv", Endpoint: NewEndpoint(scripted{})}}, Doubts: doubts})
	t.Cleanup(g.Wait)
	mux := http.NewServeMux()
	g.Register(mux)
	return func(route, body string) *httptest.ResponseRecorder {
		method, path, _ := strings.Cut(route, " ")
		req, w := httptest.NewRequest(method, path, strings.NewReader(body)), httptest.NewRecorder()
		req.Header.Set("Authorization", "Bearer "+token)
		Problems(mux).ServeHTTP(w, req)
		return w
	}
}

func TestBadInputIsRefusedByName(t *testing.T) {
	ask := start(t, nil)
	refused := func(route, body, want string) {
		var p problem
		w := ask(route, body)
		if err := json.Unmarshal(w.Body.Bytes(), &p); err != nil || w.Code != http.StatusBadRequest || !strings.Contains(p.Detail, want) {
			t.Errorf("%s %q: got %d %s, want %q", route, body, w.Code, w.Body, want)
		}
	}
	for body, want := range map[string]string{
		``:                                      `"resources" must name`,
		`null`:                                  `"resources" must name`,
		`["a"]`:                                 "must be a JSON object",
		`{"resources":"a"}`:                     `"resources" cannot hold a JSON string`,
		`{"resources":["a"]`:                    "unexpected EOF",
		`{"resources":["a"]}{}`:                 "goes on after",
		`{"resource":["a"]}`:                    `unknown field "resource"`,
		`{"resources":["b"]}`:                   `"b" (it has: a, kv)`,
		`{"resources":["a","a"]}`:               "a is named twice",
		`{"resources":["kv"]}`:                  "only the SDK",
		`{"resources":["a"],"timeout":30}`:      `"timeout" cannot hold a JSON number`,
		`{"resources":["a"],"timeout":"30"}`:    "with a unit",
		`{"resources":["a"],"timeout":""}`:      "with a unit",
		`{"resources":["a"],"timeout":"0s"}`:    "above zero",
		`{"resources":["a"],"timeout":"24h1s"}`: "limit of 24h",
		"\xff\xfe{\x00}\x00":                    "UTF-8",
		`{"resources":["a"` + strings.Repeat(`,"a"`, wire.MaxBranches) + `]}`: "limit of 64",
	} {
		refused("POST /v1/transactions", body, want)
	}
	for query, want := range map[string]string{
		"": "state=in-doubt", "state=open": "state=in-doubt", "state=in-doubt&page=2": `"page"`, "state=%zz": "cannot be read",
		"state=in-doubt&limit=0": "from 1 to 1000", "state=in-doubt&after=7": `"after"`, "limit=1&limit=2": "twice",
	} {
		refused("GET /v1/transactions?"+query, "", want)
	}
}

func TestPagesMissNothingWhileDoubtsEnd(t *testing.T) {
	var doubts []replica.Doubt
	var want, got []string
	for i := range 2*defaultPage + 1 {
		d := replica.Doubt{Tx: wire.TxID{Caller: wire.CallerHTTP, Counter: uint64(i)}, Outcome: wire.Outcome(i % 3)}
		doubts, want = append(doubts, d), append(want, d.Tx.String()+[]string{" pending", " committed", " aborted"}[i%3])
	}
	ask := start(t, func(context.Context, *credential.App) ([]replica.Doubt, error) { return doubts, nil })
	for pages, after := 0, ""; pages == 0 || after != ""; pages++ {
		var p page
		if err := json.Unmarshal(ask("GET /v1/transactions?state=in-doubt&after="+after, "").Body.Bytes(), &p); err != nil || pages == 3 {
			t.Fatalf("page %d: %v", pages, err)
		}
		for _, d := range p.Transactions {
			got = append(got, d.ID+" "+d.Outcome)
		}
		after, doubts = p.Next, doubts[len(p.Transactions)/2:]
	}
	if !slices.Equal(got, want) {
		t.Errorf("got %q", got)
	}
}

func TestEachRouteHasItsOwnLimitInFlight(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ask := start(t, func(context.Context, *credential.App) ([]replica.Doubt, error) { return nil, nil })
		commit := fmt.Sprintf("POST /v1/transactions/%v/commit", wire.TxID{Caller: wire.CallerHTTP})
		var waiting sync.WaitGroup
		for range maxInFlight {
			waiting.Go(func() { ask(commit, "") })
		}
		synctest.Wait()
		w := ask(commit, "")
		if body := w.Body.String(); w.Code != http.StatusServiceUnavailable || w.Header().Get("Retry-After") == "" ||
			!strings.Contains(body, "limit of 256 requests") || !strings.Contains(body, `"outcome":"unknown"`) {
			t.Errorf("over the limit: %d %s", w.Code, body)
		}
		if w := ask("GET /v1/transactions?state=in-doubt", ""); w.Code != http.StatusOK {
			t.Errorf("another route: %d %s", w.Code, w.Body)
		}
		waiting.Wait()
		if w := ask(commit, ""); !strings.Contains(w.Body.String(), "no majority") {
			t.Errorf("afterwards: %s", w.Body)
		}
	})
}

func TestAListingServesOnlyThoseWhoAskedBeforeItBegan(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		resource := scripted{listings: make(chan rm.Listing)}
		l, databases := &lister{Resource: resource, life: t.Context()}, make([]wire.StoreID, 4)
		for i := range databases {
			go func() {
				listing, _ := l.fresh(t.Context())
				databases[i] = listing.Store
			}()
			synctest.Wait()
		}
		resource.listings <- rm.Listing{Store: 1}
		resource.listings <- rm.Listing{Store: 2}
		if synctest.Wait(); !slices.Equal(databases, []wire.StoreID{1, 2, 2, 2}) || l.running {
			t.Errorf("the requests got the listings %v", databases)
		}
	})
}

func TestOnlyABranchsOwnDatabaseCanTell(t *testing.T) {
	xid := wire.XID{Branch: 1}
	for _, c := range []struct {
		listing    rm.Listing
		held, told bool
	}{
		{rm.Listing{Store: 1, Branches: []wire.XID{xid}}, true, true},
		{rm.Listing{Store: 1, Complete: true}, false, true},
		{rm.Listing{Store: 1}, false, false},
		{rm.Listing{Store: 1, Branches: []wire.XID{xid}, Tentative: true}, false, false},
		{rm.Listing{Store: 2, Complete: true}, false, false},
		{rm.Listing{Store: 2, Branches: []wire.XID{xid}}, false, false},
	} {
		if held, err := gateway.Holds(c.listing, 0, 1, xid); held != c.held || (err == nil) != c.told {
			t.Errorf("%+v: got %v, %v", c.listing, held, err)
		}
	}
}

// The tests on real processes hold the replies against the document.
func TestTheDocumentHasTheRoutesAndTheRequestsFields(t *testing.T) {
	var doc struct {
		Paths map[string]map[string]struct {
			Security  []any
			Responses map[string]any
		}
		Components struct {
			Schemas map[string]struct{ Properties map[string]any }
		}
	}
	if err := json.Unmarshal(Document, &doc); err != nil {
		t.Fatal(err)
	}
	documented, served := map[string]string{}, map[string]string{heartbeatPattern: "200"}
	for path, operations := range doc.Paths {
		for method, o := range operations {
			if o.Security == nil {
				documented[strings.ToUpper(method)+" "+path] = slices.Min(slices.Collect(maps.Keys(o.Responses)))
			}
		}
	}
	for _, rt := range routes {
		served[rt.pattern] = strconv.Itoa(rt.success)
	}
	if !maps.Equal(documented, served) {
		t.Errorf("the document has %v, and the gateway %v", documented, served)
	}
	for schema, request := range map[string]reflect.Type{"BeginRequest": reflect.TypeFor[beginRequest](), "EndRequest": reflect.TypeFor[endRequest]()} {
		var fields []string
		for f := range request.Fields() {
			if f.IsExported() {
				fields = append(fields, f.Tag.Get("json"))
			}
		}
		slices.Sort(fields)
		if got := slices.Sorted(maps.Keys(doc.Components.Schemas[schema].Properties)); !slices.Equal(got, fields) {
			t.Errorf("the document has the fields %q, and the gateway %q", got, fields)
		}
	}
}
