package chaos

import (
	"context"
	"io"
	"runtime"
	"sync"
	"time"

	"github.com/paxoscommit/paxoscommit/chaos/internal/sim"
)

// SimOptions say which simulations to run: one for each of Runs seeds, from Seed on.
type SimOptions struct {
	Seed uint64
	Runs int
	// Trace, if set, gets every event of every run, one run after another.
	Trace io.Writer
	// Progress, if set, is called after each run with the totals so far.
	Progress func(SimReport)
}

// A SimReport totals simulated runs.
type SimReport struct {
	Seed         uint64 `json:"seed"`
	Runs         int    `json:"runs"`
	Transactions int    `json:"transactions"`
	// What the applications were told. The rest died before they were told anything.
	Committed int `json:"committed"`
	Aborted   int `json:"aborted"`
	Unknown   int `json:"unknown"`
	Recovered int `json:"recovered"` // outcomes that a node established
	Forgotten int `json:"forgotten"` // transactions below the global watermark when their run ended
	Changes   int `json:"membership_changes"`
	Faults    int `json:"faults"` // not counting those of single messages and calls
	// Digest covers every message and its time. The same options give the same one.
	Digest     uint64  `json:"digest,string"`
	Seconds    float64 `json:"seconds"`
	Violations int     `json:"violations"`
	// The lowest seed that broke an invariant, and how.
	FailedSeed *uint64 `json:"failed_seed,omitempty"`
	Violation  string  `json:"violation,omitempty"`
}

// Simulate runs whole clusters on virtual time, as many at once as there are
// cores. It starts no run after a violation, which is a result and not an error.
// If ctx ends, it returns the error and the totals so far.
func Simulate(ctx context.Context, opts SimOptions) (SimReport, error) {
	report := SimReport{Seed: opts.Seed}
	began := time.Now()
	next := 0 // how many runs have been started
	workers := runtime.GOMAXPROCS(0)
	if opts.Trace != nil {
		workers = 1
	}
	var mu sync.Mutex // guards report and next; a worker releases it only while it simulates
	var running sync.WaitGroup
	for range workers {
		running.Go(func() {
			mu.Lock()
			defer mu.Unlock()
			for next < opts.Runs && report.Violations == 0 && ctx.Err() == nil {
				seed := opts.Seed + uint64(next)
				next++
				mu.Unlock()
				result := sim.Run(seed, opts.Trace)
				mu.Lock()
				report.add(seed, result)
				report.Seconds = time.Since(began).Round(time.Millisecond).Seconds()
				if opts.Progress != nil {
					opts.Progress(report)
				}
			}
		})
	}
	running.Wait()
	return report, ctx.Err()
}

func (r *SimReport) add(seed uint64, run sim.Result) {
	r.Runs++
	r.Transactions += run.Transactions
	r.Committed += run.Committed
	r.Aborted += run.Aborted
	r.Unknown += run.Unknown
	r.Recovered += run.Recovered
	r.Forgotten += run.Forgotten
	r.Changes += run.Changes
	r.Faults += run.Faults
	r.Digest += run.Digest
	if run.Violation == "" {
		return
	}
	r.Violations++
	if r.FailedSeed == nil || seed < *r.FailedSeed {
		r.FailedSeed, r.Violation = &seed, run.Violation
	}
}
