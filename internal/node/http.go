package node

import (
	"context"
	"fmt"
	"net"
	"net/http"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/transport"
)

func (n *node) serveHTTP(ctx context.Context, l net.Listener, metrics http.Handler) {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	mux.HandleFunc("GET /readyz", n.readyz)
	mux.Handle("GET /metrics", metrics)
	if err := transport.ServeHTTP(ctx, l, n.cfg.Keys, mux, n.log); err != nil {
		n.log.Error("the HTTP server has stopped", "error", err)
	}
}

// readyz succeeds while this node is in touch with a majority, itself included.
func (n *node) readyz(w http.ResponseWriter, _ *http.Request) {
	switch linked, nodes := ballot.Set(n.linked.Load()), len(n.cfg.Peers); {
	case n.members.Load() == nil:
		http.Error(w, "the cluster has not formed", http.StatusServiceUnavailable)
	case !linked.IsMajority(nodes):
		http.Error(w, fmt.Sprintf("no majority: in touch with %d of %d nodes", linked.Len(), nodes), http.StatusServiceUnavailable)
	default:
		fmt.Fprintln(w, "ok")
	}
}
