// Package bench measures Paxos Commit against plain two-phase commit, against
// two-phase commit with its decision in etcd, and against storing no decision.
//
// The resources last for the whole run. Each measurement has a driver process and
// servers of its own, so no protocol's servers run while another is measured.
package bench

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/paxoscommit/paxoscommit/bench/internal/alarm"
	"github.com/paxoscommit/paxoscommit/bench/internal/driver"
	"github.com/paxoscommit/paxoscommit/bench/internal/report"
	"github.com/paxoscommit/paxoscommit/bench/internal/usage"
)

// A Report is what a run measured.
type Report struct{ report *report.Report }

// MarshalJSON returns the document that `pcnode bench --json` prints.
func (r Report) MarshalJSON() ([]byte, error) { return r.report.JSON() }

// String returns the tables that `pcnode bench` prints.
func (r Report) String() string { return r.report.Text() }

// Save writes the JSON and a plot to an existing directory, and returns their paths.
func (r Report) Save(dir string) (paths []string, err error) { return r.report.Save(dir) }

// Drive is the process that Run starts as `pcnode bench-driver`.
func Drive(ctx context.Context, stdout io.Writer) error { return driver.Main(ctx, stdout, nil) }

type run struct {
	Options
	progress   io.Writer
	dir        string
	site       *site
	etcdDriver string
	report     *report.Report
}

// Run starts what it measures, and leaves no process, file or table behind, also
// when ctx ends. It writes a line to progress after each measurement.
func Run(ctx context.Context, opts Options, progress io.Writer) (Report, error) {
	if err := opts.Check(); err != nil {
		return Report{}, err
	}
	r := &run{Options: opts, progress: progress, site: new(site), report: report.New(opts.setting())}
	var err error
	if r.dir, err = os.MkdirTemp("", "pcnode-bench-"); err != nil {
		return Report{}, err
	}
	err = r.run(ctx)
	if ctx.Err() != nil {
		err = errors.New("interrupted")
	}
	return Report{r.report}, errors.Join(err, r.site.close(), os.RemoveAll(r.dir))
}

func (o Options) setting() report.Setting {
	return report.Setting{
		Workload: o.Workload, Nodes: o.Nodes, Branches: o.Branches, Rounds: o.Rounds, Rate: o.Rate, Accounts: o.sharedAccounts() * o.Branches,
		DurationS: o.Duration.Seconds(), WarmupS: o.Warmup.Seconds(), DelayMs: report.Ms(o.Delay),
	}
}

func (r *run) run(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	if usage.InMemory(r.dir) {
		r.warn(os.TempDir() + " is in memory, where a sync costs nothing; set TMPDIR to a directory on a disk")
	}
	if r.Delay > 0 {
		if err := alarm.Sharpen(ctx); err != nil {
			return err
		}
	}
	runnable := r.runnable(ctx)
	if len(runnable) == 0 {
		return errors.New("none of the protocols can run")
	}
	if err := r.site.start(ctx, r.Options, r.dir); err != nil {
		return err
	}
	plan := interleave(runnable, r.Clients, r.Rounds)
	for i, t := range plan {
		m, err := r.measure(ctx, t)
		if err != nil {
			return fmt.Errorf("%v: %w", t, err)
		}
		f := r.report.Add(t.name, t.clients, m)
		fmt.Fprintf(r.progress, "[%d/%d] %v: %.0f tx/s, p50 %.3f ms\n", i+1, len(plan), t, f.TPS, f.P50Ms)
	}
	return nil
}

func (r *run) warn(text string) {
	r.report.Warnings = append(r.report.Warnings, text)
	fmt.Fprintln(r.progress, "warning:", text)
}

// runnable leaves out 2pc-etcd if what it needs is absent.
func (r *run) runnable(ctx context.Context) (runnable []variant) {
	for _, name := range r.Protocols {
		v, err := variantNamed(name)
		if v.kind == driver.Etcd {
			r.etcdDriver, err = r.findEtcdDriver(ctx)
		}
		if err == nil {
			runnable = append(runnable, v)
		} else if ctx.Err() == nil {
			r.warn(fmt.Sprintf("%s is left out: %v", name, err))
		}
	}
	return runnable
}

// A trial is one measurement to make.
type trial struct {
	variant
	clients, round int
}

func (t trial) String() string {
	return fmt.Sprintf("round %d, %s, clients %d", t.round, t.name, t.clients)
}

// interleave keeps the trials that are compared close in time, and rotates their
// order so that no protocol always follows the same one.
func interleave(protocols []variant, clients []int, rounds int) (plan []trial) {
	for round := range rounds {
		first := round % len(protocols)
		for _, n := range clients {
			for _, v := range slices.Concat(protocols[first:], protocols[:first]) {
				plan = append(plan, trial{v, n, round + 1})
			}
		}
	}
	return plan
}
