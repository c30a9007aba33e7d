package webhook

import (
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"
	"time"
)

const (
	secret          = "correct-horse-battery-staple"
	vectorTimestamp = "1700000000"
	vectorBody      = `{"op":"commit","xid":"pc-1f2k9q1z7c-1-lou2wb5s-n5c-s1b9xk3v0d2m7e-2a.1"}`
	// From openssl dgst -sha256 -hmac.
	vectorSignature = "v1=a266ff5ae76e2ec124a6580b24ac782cb8a8bfc29c72642945bee15db84bb82b"
)

var vectorTime = time.Unix(1700000000, 0)

func TestTheDocumentedVector(t *testing.T) {
	h := http.Header{}
	sign(h, secret, vectorTime, []byte(vectorBody))
	if h.Get("Paxos-Commit-Timestamp") != vectorTimestamp || h.Get("Paxos-Commit-Signature") != vectorSignature {
		t.Errorf("signed with %v", h)
	}
	_, _, err := parseRequest([]byte(vectorBody))
	must(t, err)
	page, err := os.ReadFile("../../docs/webhooks.md")
	must(t, err)
	for _, part := range []string{secret, vectorTimestamp, vectorBody, vectorSignature, xidHeader, callHeader, timeoutHeader} {
		if !strings.Contains(string(page), part) {
			t.Errorf("the manual lacks %s", part)
		}
	}
}

func TestVerify(t *testing.T) {
	type given struct {
		body, timestamp, signature string
		late                       time.Duration
		secrets                    []string
	}
	for name, c := range map[string]struct {
		edit  func(*given)
		fault string
	}{
		"as signed":         {func(*given) {}, ""},
		"among two secrets": {func(g *given) { g.secrets = []string{secret + "2", secret} }, ""},
		"just in time":      {func(g *given) { g.late = maxSkew }, ""},
		"too late":          {func(g *given) { g.late = maxSkew + time.Second }, "timestamp"},
		"too early":         {func(g *given) { g.late = -maxSkew - time.Second }, "timestamp"},
		"another body":      {func(g *given) { g.body += " " }, "signature"},
		"another time":      {func(g *given) { g.timestamp = "1700000001" }, "signature"},
		"unsigned":          {func(g *given) { g.signature = "" }, "signature"},
		"another secret":    {func(g *given) { g.secrets = []string{secret + "2"} }, "signature"},
		"no secret":         {func(g *given) { g.secrets = nil }, "signature"},
		"too large":         {func(g *given) { g.body += strings.Repeat(" ", maxRequest) }, "limit"},
		"an unset secret": {func(g *given) {
			g.secrets, g.signature = []string{""}, signature("", g.timestamp, []byte(g.body))
		}, "16 bytes"},
	} {
		t.Run(name, func(t *testing.T) {
			g := given{vectorBody, vectorTimestamp, vectorSignature, 0, []string{secret}}
			c.edit(&g)
			r := httptest.NewRequest(http.MethodPost, "/", strings.NewReader(g.body))
			r.Header.Set(timestampHeader, g.timestamp)
			r.Header.Set(signatureHeader, g.signature)
			body, err := verify(r, vectorTime.Add(g.late), g.secrets)
			if c.fault != "" {
				wantError(t, err, c.fault)
			} else if err != nil || string(body) != g.body {
				t.Fatalf("got %q, %v", body, err)
			}
		})
	}
}

func TestDatabaseIDNeverChanges(t *testing.T) {
	if got, want := databaseID("ledger-7").String(), "b9d23a5b5a428d4a"; got != want {
		t.Fatalf("got %s, want %s", got, want)
	}
}
