package e2e

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/lab/bank"
	"github.com/paxoscommit/paxoscommit/internal/resource"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
)

// A crowd is callers of the SDK whose two branches do nothing.
type crowd struct {
	site
	committed, failed atomic.Int64
	failure           atomic.Value // the text of one
}

func newCrowd(t testing.TB) *crowd {
	return &crowd{site: newSite(t, 3, time.Hour, config.Resource{Name: "x", Value: resource.NullURL}, config.Resource{Name: "y", Value: resource.NullURL})}
}

// start has each caller run transactions until stop, which waits for them all.
func (c *crowd) start(callers, clients int) (stop func()) {
	var ledgers []bank.Accounts
	for _, name := range []string{"x", "y"} {
		l, err := bank.OpenAccounts(c.t.Context(), bank.Spec{Name: name, URL: resource.NullURL}, callers, callers)
		must(c.t, err)
		ledgers = append(ledgers, l)
	}
	sdks := make([]*client.Client, clients)
	for i := range sdks {
		sdks[i] = c.client(c.ClientConfig())
	}
	var stopped atomic.Bool
	var running sync.WaitGroup
	for i := range callers {
		running.Go(func() {
			work := func(ctx context.Context, tx *client.Tx) error {
				return errors.Join(ledgers[0].Add(ctx, tx, i, -1), ledgers[1].Add(ctx, tx, i, 1))
			}
			for !stopped.Load() {
				if err := sdks[i%clients].Run(context.Background(), work, client.Timeout(2*time.Minute)); err == nil {
					c.committed.Add(1)
				} else {
					c.failed.Add(1)
					c.failure.Store(err.Error())
				}
			}
		})
	}
	return func() {
		stopped.Store(true)
		running.Wait()
	}
}

// More callers than a client's window lets through all get their turn.
func TestCallersBeyondTheWindowAllCommit(t *testing.T) {
	const callers = 3000
	c := newCrowd(t)
	stop := c.start(callers, 1)
	pcnodetest.Eventually(t, "each could have committed", func() bool { return c.committed.Load()+c.failed.Load() > callers })
	if stop(); c.failed.Load() > 0 {
		t.Fatalf("%d failed, such as: %v", c.failed.Load(), c.failure.Load())
	}
}

// BenchmarkManyCallers compares the commits a second of 100,000 callers with those of 256,
// measured before and after them.
func BenchmarkManyCallers(b *testing.B) {
	for _, clients := range []int{1, 100} {
		b.Run(fmt.Sprint(clients, "-clients"), func(b *testing.B) {
			c := newCrowd(b)
			rate := func(callers, clients int, length time.Duration) float64 {
				stop := c.start(callers, clients)
				defer stop()
				time.Sleep(length / 4)
				before := c.committed.Load()
				time.Sleep(length)
				return float64(c.committed.Load()-before) / length.Seconds()
			}
			few := rate(256, 1, 4*time.Second)
			many := rate(100_000, clients, 12*time.Second)
			few = (few + rate(256, 1, 4*time.Second)) / 2
			if c.failed.Load() > 0 {
				b.Log(c.failure.Load())
			}
			reportFigures(b, map[string]float64{
				"256/s": few, "100000/s": many, "ratio": many / few, "failed": float64(c.failed.Load()),
				"memory-MiB": max(c.peakMiB(0), c.peakMiB(1), c.peakMiB(2)),
			})
		})
	}
}
