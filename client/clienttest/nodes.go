package clienttest

import (
	"context"
	"crypto/rand"
	"fmt"
	"log/slog"
	"path/filepath"
	"runtime/pprof"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/internal/base/wait"
	"github.com/paxoscommit/paxoscommit/internal/node"
	"github.com/paxoscommit/paxoscommit/internal/resource"
	"github.com/paxoscommit/paxoscommit/internal/sdk/agent"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

const pollEvery = 10 * time.Millisecond

// startNodes runs the nodes that the applications' file lists, until the test ends. The context
// ends sooner if one of them fails.
func startNodes(t testing.TB, file *config.File, log *slog.Logger) (running context.Context, addresses []string) {
	// The test's own context ends before its cleanups run, and those still need the nodes.
	ctx, stop := context.WithCancel(context.Background())
	nodes, running := errgroup.WithContext(ctx)
	label := rand.Text()
	for _, n := range file.Nodes {
		addresses = append(addresses, n.Address)
		nodes.Go(func() error {
			pprof.SetGoroutineLabels(pprof.WithLabels(ctx, pprof.Labels("clienttest", label)))
			return runNode(running, config.NodeFile(filepath.Dir(file.Path), n.Name), log.With("node", n.Name))
		})
	}
	t.Cleanup(func() {
		stop()
		if err := nodes.Wait(); err != nil {
			t.Errorf("clienttest: a node has failed: %v", err)
		}
		awaitGossip(label)
	})
	return running, addresses
}

// awaitGossip waits for memberlist's goroutines that have inherited a label. memberlist stops without
// waiting for a probe that is under way, which an application's check for leaks would then find.
func awaitGossip(label string) {
	gossips := func(stack string) bool {
		return strings.Contains(stack, label) && strings.Contains(stack, "hashicorp/memberlist")
	}
	for deadline := time.Now().Add(timeout); time.Now().Before(deadline); time.Sleep(pollEvery) {
		var stacks strings.Builder
		_ = pprof.Lookup("goroutine").WriteTo(&stacks, 1) // a Builder does not fail
		if !slices.ContainsFunc(strings.Split(stacks.String(), "\n\n"), gossips) {
			return
		}
	}
}

// runNode is `pcnode serve` without what that does to its process: it handles no signal, sets no
// memory limit, exports no telemetry, and takes no setting from the environment.
func runNode(ctx context.Context, path string, log *slog.Logger) error {
	f, err := config.Load(path)
	if err != nil {
		return err
	}
	var peers []node.Peer
	for _, n := range f.Nodes {
		peers = append(peers, node.Peer{Name: n.Name, Address: n.Address, Gossip: n.Gossip})
	}
	return node.Run(ctx, node.Config{
		Name: f.Name, DataDir: f.DataDir, Peers: peers, Keys: f.Keys, Resources: f.Resources, Log: log,
		Listen: f.Listen, GossipListen: f.GossipListen, HTTPListen: f.HTTPListen,
	})
}

// checkDatabases refuses a wrong URL, which would otherwise show only as locks that a fault
// leaves held. An HTTP service is not asked, because a test may start it after the cluster.
func checkDatabases(ctx context.Context, resources map[string]rm.Resource) error {
	for name, r := range resources {
		if _, service := r.(resource.Preparer); service {
			continue
		}
		if _, err := r.List(ctx); err != nil {
			return fmt.Errorf("the nodes cannot use resource %s: %w", name, err)
		}
	}
	return nil
}

// finishBranches waits until the nodes have finished every branch that their cluster has prepared.
// Nobody else ever would, so a branch would hold its locks in a database that outlives the test.
func finishBranches(ctx context.Context, t testing.TB, operator *agent.Agent, resources map[string]rm.Resource) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	for name, r := range resources {
		for {
			left, err := preparedBranches(ctx, r, operator.Cluster())
			if err != nil {
				// A test may have stopped its server already.
				t.Logf("clienttest: cannot tell whether branches stay prepared in resource %s: %v", name, err)
			}
			if len(left) == 0 {
				break
			}
			for _, xid := range left {
				_, _ = operator.Settle(ctx, xid.Tx) // the next listing shows what came of it
			}
			if wait.Sleep(ctx, pollEvery) != nil {
				t.Errorf("clienttest: these branches stay prepared in resource %s: %v", name, left)
				break
			}
		}
	}
}

// preparedBranches outlives ctx, so that the end of a wait is not taken for a server that is down.
func preparedBranches(ctx context.Context, r rm.Resource, cluster wire.Tag) ([]wire.XID, error) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), limit.ResourceCall)
	defer cancel()
	listing, err := r.List(ctx)
	return slices.DeleteFunc(listing.Branches, func(xid wire.XID) bool { return xid.Tx.Cluster != cluster }), err
}
