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
	v := n.view.Load()
	_, member := v.members.Acceptor(n.identity.Store)
	switch linked, nodes := ballot.Set(n.linked.Load()), len(v.members.Nodes); {
	case nodes == 0:
		http.Error(w, "the cluster has not formed", http.StatusServiceUnavailable)
	case !member:
		http.Error(w, "this node is not a member", http.StatusServiceUnavailable)
	case !v.serving || !linked.IsMajority(nodes):
		http.Error(w, fmt.Sprintf("no majority: in touch with %d of %d nodes", linked.Len(), nodes), http.StatusServiceUnavailable)
	default:
		fmt.Fprintln(w, "ok")
	}
}
