package node

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/base/transport"
	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/internal/node/httpapi"
	"github.com/paxoscommit/paxoscommit/internal/node/statuspage"
	"github.com/paxoscommit/paxoscommit/internal/ops/nodeinfo"
)

// startGateway starts the initiator that runs transactions for HTTP callers. It reaches the
// nodes over the network, this one included, as an application would.
func (n *node) startGateway(ctx context.Context) {
	cfg := httpapi.Config{Keys: n.cfg.Keys, Resources: n.gatewayResources(), Doubts: n.doubts}
	cfg.Log, cfg.Cause, cfg.Refused = n.log, n.auditor.cause, n.auditor.refused
	cfg.Telemetry = httpapi.Telemetry{Counts: &n.counters.Transactions, Tracer: n.cfg.Export.Tracer(), Transaction: n.traces.Transaction}
	for _, p := range n.cfg.Peers {
		cfg.Nodes = append(cfg.Nodes, p.Address)
	}
	n.gateway = httpapi.Start(ctx, cfg)
	n.sched.spawn(n.gateway.Wait)
}

// doubts asks the loop which transactions are in doubt. It fails on a node that is not serving,
// because an empty list from such a node would prove nothing.
func (n *node) doubts(ctx context.Context, app *credential.App) ([]replica.Doubt, error) {
	if !n.view.Load().serving {
		return nil, errors.New("this node is not a member, or has not heard from a majority since it started")
	}
	answer := make(chan []replica.Doubt, 1)
	// Unlike post, this stops waiting for a full queue when the HTTP request ends.
	select {
	case n.sched.inbox <- event{run: func() { answer <- doubtsOf(n.replica, app) }}:
	case <-ctx.Done():
	}
	select {
	case doubts := <-answer:
		return doubts, nil
	case <-ctx.Done():
		return nil, errors.New("this node is stopping, or its disk is holding it up")
	}
}

func (n *node) serveHTTP(ctx context.Context, l net.Listener, metrics http.Handler) {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	mux.HandleFunc("GET /readyz", n.readyz)
	mux.Handle("GET /metrics", metrics)
	n.gateway.Register(mux)
	var peers []config.Node
	for _, p := range n.cfg.Peers {
		peers = append(peers, config.Node{Name: p.Name, Address: p.Address})
	}
	statuspage.Register(ctx, mux, n.gateway, n.cfg.Name, peers, n.cfg.Keys)
	if err := transport.ServeHTTP(ctx, l, n.cfg.Keys, httpapi.Problems(mux), n.log); err != nil {
		n.log.Error("the HTTP server has stopped", "error", err)
	}
}

func (n *node) readyz(w http.ResponseWriter, _ *http.Request) {
	if err := n.ready(); err != nil {
		httpapi.Fail(w, err)
	} else {
		fmt.Fprintln(w, "ok")
	}
}

// ready succeeds while this node is in touch with a majority, itself included.
func (n *node) ready() error {
	v := n.view.Load()
	_, member := v.members.Acceptor(n.identity.Store)
	linked := ballot.Set(n.linked.Load())
	nodes := len(v.members.Nodes)
	switch {
	case nodes == 0 && n.cfg.Join:
		return errors.New("the cluster has not formed: " + nodeinfo.OnlyJoins)
	case nodes == 0:
		return errors.New("the cluster has not formed")
	case !member:
		return errors.New("this node is not a member")
	case !v.serving || !linked.IsMajority(nodes):
		return fmt.Errorf("no majority: in touch with %d of %d nodes", linked.Len(), nodes)
	default:
		return nil
	}
}
