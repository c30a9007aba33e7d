package driver

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/lab/bank"
	"github.com/paxoscommit/paxoscommit/internal/lab/proc"
)

// Main is a driver's process. Without openEtcd it cannot run the kind Etcd.
func Main(ctx context.Context, out io.Writer, openEtcd func(address string) (DecisionLog, error)) error {
	resume := make(chan os.Signal, 1)
	signal.Notify(resume, syscall.SIGUSR1)
	defer signal.Stop(resume)
	pause := func(r Result) error {
		if err := json.NewEncoder(out).Encode(r); err != nil {
			return err
		}
		select {
		case <-resume:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
	}

	var job Job
	decoder := json.NewDecoder(strings.NewReader(os.Getenv(jobEnv)))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&job); err != nil {
		return fmt.Errorf("a driver takes its job from the `pcnode bench` of the same build: %w", err)
	}
	protocol, err := connect(ctx, job, openEtcd)
	if err != nil {
		return err
	}
	defer protocol.Close()
	d := &driver{job: job, protocol: protocol, told: make([]outcomeCounts, job.Clients), posted: newPostings(job)}
	for _, spec := range job.Ledgers {
		l, err := bank.OpenAccounts(ctx, spec, job.accounts(), job.Clients)
		if err != nil {
			return fmt.Errorf("resource %s: %w", spec.Name, err)
		}
		defer l.Close()
		d.ledgers = append(d.ledgers, l)
	}
	return d.run(ctx, pause)
}

type driver struct {
	job      Job
	protocol protocol
	ledgers  []bank.Accounts
	told     []outcomeCounts  // of each client, the warm-up included
	posted   [][]atomic.Int64 // what the commits have added to each shared account of each ledger
}

func (d *driver) run(ctx context.Context, pause func(Result) error) error {
	opening, err := d.balances(ctx)
	if err != nil {
		return err
	}
	r, err := d.load(ctx, d.job.Warmup)
	if err != nil {
		return err
	}
	if err := pause(r); err != nil {
		return err
	}
	err = proc.WithCPUProfile(d.job.Profile, func() (err error) {
		before := cpuTime()
		r, err = d.load(ctx, d.job.Duration)
		r.CPU = cpuTime() - before
		return err
	})
	if err != nil {
		return err
	}
	if err := pause(r); err != nil {
		return err
	}
	return d.audit(ctx, opening)
}

func cpuTime() time.Duration {
	var use syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &use) // cannot fail for our own process
	return time.Duration(use.Utime.Nano() + use.Stime.Nano())
}
