package browser

import (
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/paxoscommit/paxoscommit/wire"
)

// checkRoutes looks at what a browser does not show: statuses and headers.
func (c *cluster) checkRoutes(t *testing.T) {
	const problem = "application/problem+json"
	foreign := wire.TxID{Cluster: 1, Epoch: 1, StartMs: 1, TimeoutMs: 1000, Caller: wire.CallerHTTP, Initiator: 1, Counter: 1}
	for _, want := range []struct {
		path, token       string
		status            int
		mediaType, phrase string
	}{
		{"/", "", 200, "text/html", "<form"},
		{"/ui/page.js", "", 200, "text/javascript", "import"},
		{"/ui/overview", "", 401, problem, "Authorization"},
		{"/ui/overview", "wrong", 401, problem, "not this cluster's"},
		{"/ui/transaction?id=" + foreign.String(), "", 401, problem, "Authorization"},
		{"/ui/overview", c.token, 200, "application/json", `"can_commit":true`},
		{"/ui/transaction?id=" + foreign.String(), c.token, 404, problem, "belongs to cluster"},
		{"/ui/transaction", c.token, 404, problem, "id"},
		{"/ui/", c.token, 404, problem, "there is no route"},
		{"/index.html", "", 404, problem, "there is no route"},
	} {
		req, err := http.NewRequestWithContext(t.Context(), http.MethodGet, c.origin+want.path, nil)
		must(t, err)
		if want.token != "" {
			req.Header.Set("Authorization", "Bearer "+want.token)
		}
		resp, err := http.DefaultClient.Do(req)
		must(t, err)
		body, err := io.ReadAll(resp.Body)
		resp.Body.Close()
		must(t, err)
		if resp.StatusCode != want.status || !strings.Contains(string(body), want.phrase) {
			t.Errorf("%s: got %d %s, want %d and %q", want.path, resp.StatusCode, body, want.status, want.phrase)
		}
		headers := map[string]string{"Content-Type": want.mediaType, "X-Content-Type-Options": "nosniff"}
		if strings.HasSuffix(want.mediaType, "json") {
			headers["Cache-Control"] = "no-store"
		} else {
			headers["Content-Security-Policy"] = "frame-ancestors 'none'"
		}
		for name, part := range headers {
			if got := resp.Header.Get(name); !strings.Contains(got, part) {
				t.Errorf("%s: %s is %q, without %q", want.path, name, got, part)
			}
		}
	}
}
