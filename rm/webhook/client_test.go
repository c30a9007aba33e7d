package webhook

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/test/rmtest"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

const emptyListing = `{"result":"listed","store":"s","xids":[],"complete":true}`

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, part string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), part) || strings.Contains(err.Error(), "horse") {
		t.Fatalf("got %v, want an error with %q and no secret", err, part)
	}
}

func clientOf(t *testing.T, service *httptest.Server) *Client {
	t.Cleanup(service.Close)
	c, err := Open("ledger", strings.Replace(service.URL, "://", "://:"+secret+"@", 1)+"/hook?key=horse")
	must(t, err)
	t.Cleanup(func() { c.Close() })
	return c
}

// mock returns the client of a service, and the count of its requests.
func mock(t *testing.T, answer func(n int64, w http.ResponseWriter, r *http.Request)) (*Client, *atomic.Int64) {
	var requests atomic.Int64
	return clientOf(t, httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		sent, _ := httputil.DumpRequest(r, true)
		if text := string(sent); strings.Contains(text, secret) || strings.Contains(text, base64.StdEncoding.EncodeToString([]byte(":"+secret))) {
			t.Errorf("the secret was sent: %s", text)
		}
		answer(requests.Add(1), w, r)
	}))), &requests
}

func always(status int, body string) func(int64, http.ResponseWriter, *http.Request) {
	return func(_ int64, w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Location", "/elsewhere")
		w.WriteHeader(status)
		fmt.Fprint(w, body)
	}
}

func TestBadURLs(t *testing.T) {
	for url, cause := range map[string]string{
		"https://host/hook":                         "no secret",
		"https://" + secret + "@host/hook":          "no secret",
		"https://me:" + secret + "@host/hook":       "user name",
		"https://:horse@host/hook":                  "16 bytes",
		"https://:" + secret + "@/hook":             "no host",
		"ftp://:" + secret + "@host/hook":           "scheme",
		"https://:" + secret + "/x@host/hook":       "percent-encode",
		"https://:" + secret + "%@host/hook":        "percent-encode",
		"https://:" + secret + "@horse/x@host/hook": "percent-encode",
		"https://:" + secret + "@host:port/hook":    "does not parse",
	} {
		_, err := Open("ledger", url)
		wantError(t, err, cause)
	}
}

func TestOnlyTheContractsAnswersAreBelieved(t *testing.T) {
	for _, c := range []struct {
		status      int
		body, fault string
		requests    int64
	}{
		{404, `{"result":"absent"}`, "status 404", 1},
		{204, "", "status 204", 1},
		{307, "", "redirects are not followed", 1},
		{401, "expected " + secret, "same secret", 1},
		{200, "<html>\nWelcome", `JSON: "<html>\nWelcome"`, 1},
		{200, `{"ok":true}`, "no result", 1},
		{200, `{"result":"prepared","store":"s"}`, "no result", 1},
		{200, `{"result":"done"}` + strings.Repeat(" ", maxReply), "over the limit", attempts},
		{503, "busy", `status 503, "busy"`, attempts},
	} {
		service, requests := mock(t, always(c.status, c.body))
		err := service.Finish(t.Context(), rmtest.NewXID(), wire.Committed)
		if wantError(t, err, c.fault); errors.Is(err, rm.ErrNotPrepared) || requests.Load() != c.requests {
			t.Errorf("%v, after %d requests", err, requests.Load())
		}
	}
}

func TestOnlyAWholeListingIsComplete(t *testing.T) {
	xid := rmtest.NewXID().String()
	for fields, want := range map[string]string{
		`"store":"s","xids":["` + xid + `"],"complete":true,"new":1`:          "1 true",
		`"store":"s","xids":["` + xid + `"]`:                                  "1 false",
		`"store":"s","xids":["` + strings.ToUpper(xid) + `"],"complete":true`: "0 false",
		`"store":"s","xids":["` + xid + `","` + xid + `"],"complete":true`:    "1 false",
		`"store":"s","branches":["` + xid + `"],"complete":true`:              "no array of xids",
		`"xids":[],"complete":true`:                                           "no store",
	} {
		service, _ := mock(t, always(200, `{"result":"listed",`+fields+`}`))
		l, err := service.list(t.Context(), 1)
		got := fmt.Sprint(len(l.Branches), l.Complete)
		if err != nil {
			got = err.Error()
		}
		if !strings.Contains(got, want) {
			t.Errorf("%s: got %s, want %s", fields, got, want)
		}
	}
}

func TestTransientFailuresAreRetriedAfterPauses(t *testing.T) {
	service, _ := mock(t, func(n int64, w http.ResponseWriter, r *http.Request) {
		switch _, err := Verify(r, secret); {
		case err != nil:
			t.Error(err)
		case n == 1:
			panic(http.ErrAbortHandler)
		case n < attempts:
			w.WriteHeader(http.StatusTooManyRequests)
		default:
			fmt.Fprint(w, `{"result":"done"}`)
		}
	})
	began := time.Now()
	must(t, service.Finish(t.Context(), rmtest.NewXID(), wire.Committed))
	if took := time.Since(began); took < (1+4+16)*firstPause/2 {
		t.Errorf("the pauses took only %v", took)
	}
}

func TestAServiceThatHangsIsLeftAtTheDeadline(t *testing.T) {
	service, _ := mock(t, func(n int64, w http.ResponseWriter, r *http.Request) {
		if fmt.Fprint(w, emptyListing); n > 1 {
			w.(http.Flusher).Flush()
			<-r.Context().Done()
		}
	})
	w, err := service.Begin(t.Context(), rmtest.NewXID(), 100*time.Millisecond)
	must(t, err)
	if _, err := post(t, service, w, "/work"); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("a call: %v", err)
	}
	brief, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	if _, err := service.List(brief); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("List: %v", err)
	}
}

type oneBranch struct{ rm.Work }

func (tx oneBranch) Enlist(context.Context, rm.Source) (rm.Work, error) { return tx.Work, nil }

// post returns the status and the body of a call's response.
func post(t *testing.T, c *Client, w rm.Work, path string) (string, error) {
	req, err := http.NewRequest(http.MethodPost, path, nil)
	must(t, err)
	resp, err := c.Do(t.Context(), oneBranch{w}, req)
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	return fmt.Sprint(resp.StatusCode, " ", string(body)), err
}

func TestACallThatIsTurnedDownIsANoVote(t *testing.T) {
	for _, status := range []int{http.StatusTemporaryRedirect, http.StatusPaymentRequired, http.StatusServiceUnavailable} {
		service, requests := mock(t, always(status, "no funds"))
		service.noteDatabase("s")
		w, err := service.Begin(t.Context(), rmtest.NewXID(), time.Hour)
		must(t, err)
		if got, err := post(t, service, w, "/work"); got != fmt.Sprint(status, " no funds") {
			t.Fatalf("got %s, %v", got, err)
		}
		if wantError(t, w.Prepare(t.Context()), "no funds"); requests.Load() != 1 {
			t.Errorf("%d requests were sent", requests.Load())
		}
	}
}

func TestABranchWithNoCallsSendsNothing(t *testing.T) {
	service, requests := mock(t, always(200, emptyListing))
	for range 2 {
		w, err := service.Begin(t.Context(), rmtest.NewXID(), time.Hour)
		must(t, err)
		must(t, errors.Join(w.Prepare(t.Context()), w.Finish(t.Context(), wire.Committed)))
	}
	if requests.Load() != 1 {
		t.Errorf("%d requests were sent, want one for the database identity", requests.Load())
	}
}

func TestAPrepareInAnotherDatabaseIsANoVote(t *testing.T) {
	service, _ := mock(t, always(200, `{"result":"prepared","store":"new"}`))
	service.noteDatabase("old")
	prepare := func() error {
		w, err := service.Begin(t.Context(), rmtest.NewXID(), time.Hour)
		must(t, err)
		_, err = post(t, service, w, "/work")
		must(t, err)
		return w.Prepare(t.Context())
	}
	wantError(t, prepare(), "now has database")
	must(t, prepare())
}

func TestCheckNamesAServiceThatIgnoresSignatures(t *testing.T) {
	service, _ := mock(t, always(200, emptyListing))
	wantError(t, service.Check(t.Context()), "wrong signature")
}

func TestCertificatesAreChecked(t *testing.T) {
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, emptyListing) }))
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.StartTLS()
	service := clientOf(t, server)
	_, err := service.List(t.Context())
	wantError(t, err, "certificate")
	service.endpoint.transport.TLSClientConfig = server.Client().Transport.(*http.Transport).TLSClientConfig
	_, err = service.List(t.Context())
	must(t, err)
}
