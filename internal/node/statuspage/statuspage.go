// Package statuspage is the page that each node serves at "/". The page's files hold no data,
// so they are served without the token. Its script fetches the data with the token, from routes
// under /ui/ that are private to the page and may change in any release.
package statuspage

import (
	"context"
	"embed"
	"io/fs"
	"net/http"
	"strings"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/node/httpapi"
	"github.com/paxoscommit/paxoscommit/internal/ops/inspect"
	"github.com/paxoscommit/paxoscommit/wire"
)

// shownDoubts is how many of the oldest transactions in doubt the page lists.
const shownDoubts = 50

// policy lets the page load only its own files, and, by allowing no trusted type, makes
// the browser refuse any string as markup.
const policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"

//go:embed assets
var assets embed.FS

// mediaTypes is used in place of the system's table, which may be missing or wrong.
var mediaTypes = map[string]string{
	"html": "text/html; charset=utf-8",
	"css":  "text/css; charset=utf-8",
	"js":   "text/javascript; charset=utf-8",
	"svg":  "image/svg+xml",
}

type overview struct {
	inspect.Overview
	Node  string `json:"node"`            // the one that serves the page
	Rates *rates `json:"rates,omitempty"` // nil until there are two overviews to compare
}

// Register adds the page of the named node to mux. The page gets its data by asking peers,
// which include this node, as the command line would. ctx must last as long as the node:
// readers share answers, so the end of one reader's request must not cancel a question.
func Register(ctx context.Context, mux *http.ServeMux, gateway *httpapi.Gateway, node string, peers []config.Node, keys *credential.Keyring) {
	registerAssets(mux)
	cluster := inspect.New(peers, keys)

	var m meter
	overviews := share(func(struct{}) (overview, error) {
		// Rates go by the time of asking. A frozen node delays the end of the overview, but the
		// other nodes have read their totals at once.
		asked := time.Now()
		o := cluster.Watch(ctx, shownDoubts)
		return overview{o, node, m.measure(asked, totalsOf(o))}, nil
	})
	gateway.Handle(mux, "GET /ui/overview", func(r *http.Request) (any, error) {
		return overviews.get(r.Context(), struct{}{})
	})

	transactions := share(func(id wire.TxID) (inspect.Transaction, error) {
		t, err := cluster.Show(ctx, id)
		if err != nil {
			err = httpapi.NotFound("%v", err)
		}
		return t, err
	})
	gateway.Handle(mux, "GET /ui/transaction", func(r *http.Request) (any, error) {
		id, err := inspect.ParseID(r.URL.Query().Get("id"))
		if err != nil {
			return nil, httpapi.NotFound("%v", err)
		}
		return transactions.get(r.Context(), id)
	})
}

// registerAssets gives each file a route, so that any other path gets the API's 404.
func registerAssets(mux *http.ServeMux) {
	files, _ := fs.ReadDir(assets, "assets") // they are embedded
	for _, file := range files {
		content, _ := assets.ReadFile("assets/" + file.Name())
		_, extension, _ := strings.Cut(file.Name(), ".")
		pattern := "GET /ui/" + file.Name()
		if file.Name() == "index.html" {
			pattern = "GET /{$}"
		}
		mux.HandleFunc(pattern, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Type", mediaTypes[extension])
			w.Header().Set("Content-Security-Policy", policy)
			w.Header().Set("X-Content-Type-Options", "nosniff")
			w.Header().Set("Cache-Control", "no-cache") // an upgrade changes the files
			_, _ = w.Write(content)                     // a reader who misses it reloads
		})
	}
}
