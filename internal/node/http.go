package node

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/paxoscommit/paxoscommit/ballot"
)

const httpTimeout = 10 * time.Second

func (n *node) serveHTTP(ctx context.Context, l net.Listener, metrics http.Handler) {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	mux.HandleFunc("GET /readyz", n.readyz)
	mux.Handle("GET /metrics", metrics)
	server := &http.Server{
		Handler:        mux,
		ReadTimeout:    httpTimeout,
		WriteTimeout:   httpTimeout,
		MaxHeaderBytes: 16 << 10,
		ErrorLog:       slog.NewLogLogger(n.log.Handler(), slog.LevelDebug),
	}
	defer context.AfterFunc(ctx, func() { server.Close() })()
	if err := server.Serve(l); !errors.Is(err, http.ErrServerClosed) {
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
