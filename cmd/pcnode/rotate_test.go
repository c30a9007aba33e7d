package main

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/lab/localcluster"
	"github.com/paxoscommit/paxoscommit/internal/ops/status"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/rm/kv"
)

// copyOf returns the applications' files as they are now, in another directory.
func copyOf(t *testing.T, dir string) string {
	other := t.TempDir()
	for _, name := range []string{config.ClientFile, "token", "ca.pem", "client.pem"} {
		text, err := os.ReadFile(filepath.Join(dir, name))
		noError(t, errors.Join(err, os.WriteFile(filepath.Join(other, name), text, 0o600)))
	}
	return filepath.Join(other, config.ClientFile)
}

// keepCommitting runs transactions until stop, which fails the test if one failed.
func keepCommitting(t *testing.T, f *config.File) (stop func()) {
	ctx := t.Context()
	c, err := client.Open(ctx, f.Path)
	noError(t, err)
	db, err := kv.Open(f.Resources[0].Name, f.Resources[0].Value)
	noError(t, err)
	var stopped atomic.Bool
	var commits atomic.Int64
	var workers sync.WaitGroup
	for worker := range 4 {
		workers.Go(func() {
			for ; !stopped.Load(); time.Sleep(10 * time.Millisecond) {
				err := c.Run(ctx, func(ctx context.Context, tx *client.Tx) error {
					_, err := db.Add(ctx, tx, fmt.Sprint(worker), 1)
					return err
				})
				if commits.Add(1); err != nil {
					t.Errorf("a commit failed: %v", err)
					return
				}
			}
		})
	}
	stop = sync.OnceFunc(func() {
		stopped.Store(true)
		workers.Wait()
		noError(t, errors.Join(c.Close(), db.Close()))
		t.Logf("%d commits", commits.Load())
	})
	t.Cleanup(stop)
	return stop
}

func TestEveryCredentialRotatesUnderLoad(t *testing.T) {
	t.Parallel()
	cluster := pcnodetest.StartCluster(t, localcluster.Options{Nodes: 3, TLS: true, KV: []string{"a"}})
	dir := filepath.Dir(cluster.ClientConfig())
	f, err := config.Load(cluster.ClientConfig())
	noError(t, err)
	rotate := func(args ...string) transcript {
		return pcnode(t, append([]string{"rotate", "--config", filepath.Join(dir, config.AdminFile), "--grace", "0s"}, args...)...)
	}
	stop := keepCommitting(t, f)
	pcnode(t, "app", "add", "shop", "--resource", "a", "--config", cluster.AdminConfig()).expect(t, 0)
	bundle := filepath.Join(dir, "apps", "shop", config.ClientFile)
	shop, err := client.Open(t.Context(), bundle)
	noError(t, err)
	defer shop.Close()

	// An application on another host, which never gets the new token.
	stale := copyOf(t, dir)
	left, err := client.Open(t.Context(), stale)
	noError(t, err)
	defer left.Close()
	rotate("token", "--step", "--json").expect(t, 0, `{"subject":"token","step":1,"steps":3,"finished":false}`)
	pcnodetest.Eventually(t, "the rotation stops for it", func() bool {
		return strings.Contains(rotate("token", "--wait", "0s").expect(t, exitFailed).stderr, "step 2 of 3:\n  n1: application connections")
	})
	rotate("ca").expect(t, exitUsage, "pcnode rotate token")
	pcnode(t, "status", "--config", stale).expect(t, 0)
	rotate("token", "--wait", "2s", "--force").expect(t, 0, "Going on regardless", "Step 3 of 3")
	pcnode(t, "status", "--config", stale).expect(t, exitFailed, "does not accept this token")

	stale = copyOf(t, dir)
	for _, subject := range []string{"admin-key", "node-key", "ca", "certificates"} {
		path := config.NodeFile(dir, "n1")
		before, err := config.Load(path)
		noError(t, err)
		old := fmt.Sprint(before.Keys.Current().Digest())
		rotate(subject, "--json", "--reason", "it is due").expect(t, 0, `"finished":true`)
		if after, err := config.Load(path); err != nil || fmt.Sprint(after.Keys.Current().Digest()) == old {
			t.Errorf("%s has not changed: %v", subject, err)
		}
	}
	pcnode(t, "status", "--config", stale).expect(t, exitFailed, "unknown authority")
	// An application's bundle has followed, and its connections have stayed open.
	pcnode(t, "status", "--config", bundle).expect(t, 0)
	noError(t, shop.Run(t.Context(), func(context.Context, *client.Tx) error { return nil }))
	audited := regexp.MustCompile(`"step":"ca, step 1 of 4: [^"]+","audit":"rotation","who":"the admin key","from":"127[^"]+","user":"[^"]+","reason":"it is due"`)
	if log, err := os.ReadFile(cluster.LogPath(1)); err != nil || len(audited.FindAll(log, -1)) != 1 {
		t.Errorf("a node's log must say once who began to rotate the CA: %v", err)
	}
	pcnodetest.Eventually(t, "the open connections with the old token close", func() bool {
		return errors.Is(left.Run(t.Context(), func(context.Context, *client.Tx) error { return nil }), client.ErrUnavailable)
	})

	// A node that restarts gets back in with the new files.
	stop()
	noError(t, cluster.Restart(0))
	noError(t, cluster.WaitReady(pcnodetest.Context(t)))
	url := status.Ask(t.Context(), f).Nodes[0].HTTP
	request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, url+"/healthz", nil)
	noError(t, err)
	response, err := f.Keys.As(credential.Application).HTTPClient().Do(request)
	noError(t, err)
	if response.Body.Close(); response.TLS == nil || response.StatusCode != http.StatusOK {
		t.Errorf("%s answered %s", url, response.Status)
	}
	pcnodetest.Eventually(t, "gossip takes it back", func() bool {
		log, _ := os.ReadFile(cluster.LogPath(0))
		return strings.Contains(string(log[strings.LastIndex(string(log), `"started"`):]), `"alive":true`)
	})
}
