package client_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/paxoscommit/paxoscommit/internal/config"
	"github.com/paxoscommit/paxoscommit/internal/kvserver"
	"github.com/paxoscommit/paxoscommit/internal/localcluster"
	"github.com/paxoscommit/paxoscommit/internal/node"
	"github.com/paxoscommit/paxoscommit/internal/pcnodetest"
	"github.com/paxoscommit/paxoscommit/internal/resource"
	"github.com/paxoscommit/paxoscommit/internal/status"
)

// TestMain runs three nodes and two built-in resources in this process. The
// examples find them in the environment, as an application would.
func TestMain(m *testing.M) {
	if err := withCluster(func() { m.Run() }); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func withCluster(run func()) (err error) {
	dir, err := os.MkdirTemp("", "client-test-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	ports, err := localcluster.ReservePorts()
	if err != nil {
		return err
	}
	defer ports.Release()
	ctx, stop := context.WithCancel(context.Background())
	var servers errgroup.Group
	defer func() { stop(); err = errors.Join(err, servers.Wait()) }()

	quiet, spec := slog.New(slog.DiscardHandler), config.Spec{Nodes: 3, BasePort: ports.Base}
	for name, variable := range map[string]string{"checking": "CHECKING_URL", "savings": "SAVINGS_URL"} {
		l, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			return err
		}
		secret := config.NewSecret()
		servers.Go(func() error { return kvserver.Serve(ctx, l, filepath.Join(dir, name), []byte(secret), quiet) })
		os.Setenv(variable, fmt.Sprintf("kv://:%s@%s", secret, l.Addr()))
		spec.Resources = append(spec.Resources, config.Resource{Name: name, Value: "env:" + variable})
	}
	if err := config.Init(dir, spec); err != nil {
		return err
	}
	os.Setenv("PCNODE_CONFIG", filepath.Join(dir, config.ClientFile))
	f, err := config.Load(os.Getenv("PCNODE_CONFIG"))
	if err != nil {
		return err
	}
	for _, n := range f.Nodes {
		servers.Go(func() error { return runNode(ctx, config.NodeFile(dir, n.Name), quiet) })
	}
	if report := status.Wait(ctx, f, pcnodetest.Patience); !report.CanCommit {
		return fmt.Errorf("the cluster did not start: %+v", report)
	}
	run()
	return nil
}

func runNode(ctx context.Context, path string, log *slog.Logger) error {
	f, err := config.Load(path)
	if err != nil {
		return err
	}
	cfg := node.Config{
		Name: f.Name, DataDir: f.DataDir, Listen: f.Listen, GossipListen: f.GossipListen, HTTPListen: f.HTTPListen,
		Keys: f.Keys, Log: log,
	}
	for _, n := range f.Nodes {
		cfg.Peers = append(cfg.Peers, node.Peer{Name: n.Name, Address: n.Address, Gossip: n.Gossip})
	}
	if cfg.Resources, err = resource.OpenAll(f.Resources); err != nil {
		return err
	}
	defer resource.CloseAll(cfg.Resources)
	return node.Run(ctx, cfg)
}
