package browser

import (
	"context"
	"encoding/json"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/lab/bank"
	"github.com/paxoscommit/paxoscommit/internal/lab/localcluster"
	"github.com/paxoscommit/paxoscommit/internal/node"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/rm"
)

// A cluster has three nodes, three resources and an application. billing is an HTTP
// service, behind a proxy that can be made to fail.
type cluster struct {
	*localcluster.Cluster
	origin, token string // n1's
	pretences     string // a directory of node.Pretence files

	app     *client.Client
	ledgers map[string]bank.Ledger
	failure atomic.Pointer[string]

	ctx   context.Context // ends with the test
	tasks sync.WaitGroup
}

func startCluster(t *testing.T) *cluster {
	pretences := t.TempDir()
	opts := localcluster.Options{Nodes: 3, KV: []string{"orders", "stock", "billing"}, Webhook: "billing", ServeArgs: []string{"--pretend", pretences}}
	c := &cluster{Cluster: pcnodetest.NewCluster(t, opts), ledgers: map[string]bank.Ledger{}, pretences: pretences, ctx: t.Context()}
	c.proxyBilling(t)
	must(t, c.Start(pcnodetest.Context(t)))

	f, err := config.Load(c.ClientConfig())
	must(t, err)
	c.origin, c.token = f.URL(f.Nodes[0]), string(f.Token)
	ledgers, err := bank.OpenAll(c.ctx, f.Path, "", 1)
	must(t, err)
	t.Cleanup(func() { ledgers.Close() })
	for _, l := range ledgers {
		c.ledgers[l.Name()] = l
	}
	c.app, err = client.Open(pcnodetest.Context(t), f.Path)
	must(t, err)
	t.Cleanup(func() {
		c.app.Close()
		c.tasks.Wait()
	})
	return c
}

func (c *cluster) proxyBilling(t *testing.T) {
	service := c.KV("billing").Address
	forward := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: service})
	forward.ErrorLog = log.New(io.Discard, "", 0) // killed nodes leave requests behind
	proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if text := c.failure.Load(); text != nil {
			http.Error(w, *text, http.StatusConflict)
			return
		}
		forward.ServeHTTP(w, r)
	}))
	t.Cleanup(proxy.Close)
	for _, path := range []string{c.ClientConfig(), c.NodeConfig(0), c.NodeConfig(1), c.NodeConfig(2)} {
		must(t, localcluster.Edit(path, func(f *config.File) {
			for i, r := range f.Resources {
				f.Resources[i].Value = strings.Replace(r.Value, service, proxy.Listener.Addr().String(), 1)
			}
		}))
	}
}

func (c *cluster) failBilling(text string) { c.failure.Store(&text) }

// pretendFree makes nodes find so many bytes free on their disks, or the true number if that is zero.
func (c *cluster) pretendFree(t *testing.T, bytes int64, nodes ...string) {
	text, err := json.Marshal(node.Pretence{FreeBytes: bytes})
	must(t, err)
	for _, name := range nodes {
		must(t, os.WriteFile(filepath.Join(c.pretences, name), text, 0o600))
	}
}

func (c *cluster) transfer(ctx context.Context, tx rm.Tx, key, to string) error {
	if err := c.ledgers["orders"].Add(ctx, tx, key, -1); err != nil {
		return err
	}
	return c.ledgers[to].Add(ctx, tx, key, 1)
}

// startTraffic commits at a gentle pace until it is stopped.
func (c *cluster) startTraffic() (stop func()) {
	pause := 100 * time.Millisecond
	if *shots != "" {
		pause /= 20
	}
	ctx, stop := context.WithCancel(c.ctx)
	c.tasks.Go(func() {
		for pace := time.Tick(pause); ctx.Err() == nil; <-pace {
			// The page is what tells whether these commit.
			_ = c.app.Run(ctx, func(ctx context.Context, tx *client.Tx) error { return c.transfer(ctx, tx, "traffic", "stock") })
		}
	})
	return stop
}

// interrupt runs a transfer to a resource, calls mishap at one point of its commit,
// and returns its id as that point is reached.
func (c *cluster) interrupt(t *testing.T, to string, at bank.HaltPoint, mishap func()) string {
	reached, ended := make(chan string, 1), make(chan error, 1)
	c.tasks.Go(func() {
		ended <- c.app.Run(c.ctx, func(ctx context.Context, tx *client.Tx) error {
			return c.transfer(ctx, bank.WithHaltPoints(tx, func(point bank.HaltPoint) {
				if point == at {
					reached <- tx.ID()
					mishap()
				}
			}), string(at), to)
		}, client.Timeout(10*time.Minute))
	})
	select {
	case id := <-reached:
		return id
	case err := <-ended:
		if len(reached) == 0 {
			t.Fatalf("the transfer ended before the point %s: %v", at, err)
		}
		return <-reached
	}
}
