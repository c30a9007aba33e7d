package client_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/lab/ports"
	"github.com/paxoscommit/paxoscommit/internal/node"
	"github.com/paxoscommit/paxoscommit/internal/ops/status"
	"github.com/paxoscommit/paxoscommit/internal/resource/kvserver"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
)

// TestMain runs three nodes and four built-in resources in this process. The
// examples find them in the environment, as an application would. The nodes know
// nothing of "private", and n3's URL for "spare" is wrong.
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
	block, err := ports.Reserve()
	if err != nil {
		return err
	}
	defer block.Release()
	ctx, stop := context.WithCancel(context.Background())
	var servers errgroup.Group
	defer func() { stop(); err = errors.Join(err, servers.Wait()) }()

	quiet, spec := slog.New(slog.DiscardHandler), config.Spec{Nodes: 3, BasePort: block.Base}
	for _, name := range []string{"checking", "savings", "private", "spare"} {
		variable := strings.ToUpper(name) + "_URL"
		l, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			return err
		}
		secret := config.NewSecret()
		servers.Go(func() error { return kvserver.Serve(ctx, l, filepath.Join(dir, name), []byte(secret), quiet) })
		os.Setenv(variable, fmt.Sprintf("kv://:%s@%s", secret, l.Addr()))
	}
	spec.Resources = []config.Resource{{Name: "checking", Value: "env:CHECKING_URL"}, {Name: "savings", Value: "env:SAVINGS_URL"}}
	if err := config.Init(dir, spec); err != nil {
		return err
	}
	os.Setenv("PCNODE_CONFIG", filepath.Join(dir, config.ClientFile))
	f, err := config.Load(os.Getenv("PCNODE_CONFIG"))
	if err != nil {
		return err
	}
	for _, n := range f.Nodes {
		servers.Go(func() error { return runNode(ctx, config.NodeFile(dir, n.Name)) })
	}
	if report := status.Wait(ctx, f, pcnodetest.Timeout); !report.CanCommit {
		return fmt.Errorf("the cluster did not start: %+v", report)
	}
	run()
	return nil
}

func logPath(node string) string {
	return filepath.Join(filepath.Dir(os.Getenv("PCNODE_CONFIG")), node+".log")
}

// logged reports whether one of the nodes has logged a line with all of the words.
func logged(t *testing.T, nodes []string, words ...string) bool {
	for _, node := range nodes {
		text, err := os.ReadFile(logPath(node))
		must(t, err)
		for line := range strings.Lines(string(text)) {
			if !slices.ContainsFunc(words, func(w string) bool { return !strings.Contains(line, w) }) {
				return true
			}
		}
	}
	return false
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func runNode(ctx context.Context, path string) error {
	f, err := config.Load(path)
	if err != nil {
		return err
	}
	out, err := os.Create(logPath(f.Name))
	if err != nil {
		return err
	}
	defer out.Close()
	spare := config.Resource{Name: "spare", Value: "env:SPARE_URL"}
	if f.Name == "n3" {
		spare.Value = "env:SAVINGS_URL"
	}
	cfg := node.Config{
		Name: f.Name, DataDir: f.DataDir, Listen: f.Listen, GossipListen: f.GossipListen, HTTPListen: f.HTTPListen,
		Keys: f.Keys, Log: slog.New(slog.NewTextHandler(out, nil)),
	}
	for _, n := range f.Nodes {
		cfg.Peers = append(cfg.Peers, node.Peer{Name: n.Name, Address: n.Address, Gossip: n.Gossip})
	}
	cfg.Resources = append(slices.Clone(f.Resources), spare)
	return node.Run(ctx, cfg)
}
