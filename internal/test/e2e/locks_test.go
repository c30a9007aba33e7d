package e2e

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/internal/lab/bank"
)

// BenchmarkLocksFreed measures from a fault until another session has been granted
// both rows' locks. Runs alternate between a transfer that must abort and one that
// must commit.
func BenchmarkLocksFreed(b *testing.B) {
	for _, f := range []struct {
		name    string
		clients int // committing to other rows meanwhile
		strike  func(*rig, *bank.Teller)
	}{
		{"app-killed", 0, func(_ *rig, app *bank.Teller) { app.Kill() }},
		{"app-killed-under-load", 32, func(_ *rig, app *bank.Teller) { app.Kill() }},
		{"app-and-node-killed", 0, func(r *rig, app *bank.Teller) { r.Node(0).Kill(); app.Kill() }},
		{"app-killed-node-frozen", 0, func(r *rig, app *bank.Teller) { r.Node(0).Freeze(); app.Kill() }},
		{"app-frozen", 0, func(_ *rig, app *bank.Teller) { app.Freeze() }},
	} {
		b.Run(f.name, func(b *testing.B) {
			r := newRig(b, 3)
			stop := r.load(f.clients)
			var times []time.Duration
			for b.Loop() {
				r.revive()
				point := bank.BeforeVotes
				if len(times)%2 == 1 {
					point = bank.AfterDecision
					r.moved++
				}
				app, _ := r.teller(r.ClientConfig(), 30*time.Second, point)
				struck := time.Now()
				f.strike(r, app)
				must(b, r.ledgers.AwaitLocks(r.ctx(), account))
				times = append(times, time.Since(struck))
				app.Kill()
				r.Node(0).Thaw()
			}
			stop()
			r.audit()
			reportPercentiles(b, times)
		})
	}
}

func reportPercentiles(b *testing.B, times []time.Duration) {
	slices.Sort(times)
	b.ReportMetric(0, "ns/op")
	for unit, share := range map[string]float64{"p50-ms": 0.5, "p99-ms": 0.99, "max-ms": 1} {
		b.ReportMetric(times[min(int(share*float64(len(times))), len(times)-1)].Seconds()*1000, unit)
	}
}

// load commits until it is stopped. None of its transactions may fail.
func (r *rig) load(clients int) (stop func()) {
	c := r.client(r.ClientConfig())
	running, cancel := context.WithCancel(r.t.Context())
	var workers sync.WaitGroup
	for w := range clients {
		workers.Go(func() {
			for running.Err() == nil {
				err := c.Run(r.t.Context(), func(ctx context.Context, tx *client.Tx) error {
					return r.ledgers.Move(ctx, tx, fmt.Sprint("load", w), 1)
				})
				if err != nil {
					r.t.Errorf("a healthy transaction failed: %v", err)
					return
				}
			}
		})
	}
	return func() { cancel(); workers.Wait() }
}
