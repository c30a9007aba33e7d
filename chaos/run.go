package chaos

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/paxoscommit/paxoscommit/chaos/internal/audit"
	"github.com/paxoscommit/paxoscommit/chaos/internal/faults"
	"github.com/paxoscommit/paxoscommit/chaos/internal/history"
	"github.com/paxoscommit/paxoscommit/chaos/internal/rig"
	"github.com/paxoscommit/paxoscommit/chaos/internal/timeline"
	"github.com/paxoscommit/paxoscommit/chaos/internal/traffic"
	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/base/wait"
	"github.com/paxoscommit/paxoscommit/internal/resource"
	"github.com/paxoscommit/paxoscommit/internal/resource/mysqlurl"
	"github.com/paxoscommit/paxoscommit/internal/resource/pgurl"
)

const (
	// The checker holds the whole history in memory.
	shortestRun, longestRun = time.Second, time.Hour

	defaultSettle = 15 * time.Second
)

// RunOptions describe a run on real processes.
type RunOptions struct {
	Binary   string // the path of pcnode
	Seed     uint64
	Duration time.Duration // in which faults start; the last ones run their course
	Nodes    int
	// Resources are two or more PostgreSQL or MySQL databases, each as NAME=URL,
	// NAME=env:VARIABLE or NAME=file:PATH. With none, the run starts built-in resources.
	Resources []string
	// Webhook makes one of the built-in resources an HTTP service, reached through rm/webhook.
	Webhook bool
	// Failover makes the built-in resources throwaway PostgreSQL servers, each with a
	// synchronous standby and PgBouncer, which it crashes, stalls and fails over.
	// Both programs must be installed.
	Failover bool
	// Dir, if set, gets the run's files and keeps them. It must be empty or missing.
	Dir string
	// Timeline, if set, gets a line for each fault and each second.
	Timeline io.Writer
	// MinCommitted is the fewest commits with which the run passes. If it is zero, the
	// run needs 100 for each second of Duration, or 10 with Failover.
	MinCommitted int
	// Settle, if set, replaces the 15 s that a healed cluster has to finish its work.
	Settle time.Duration
}

// A RunReport is the verdict on a run.
type RunReport struct {
	Seed uint64 `json:"seed"`
	// What the applications were told. A transfer without a report is unknown.
	Committed int `json:"committed"`
	Aborted   int `json:"aborted"`
	Unknown   int `json:"unknown"`
	// Only faults that really happened count. A kind may end in a colon and the point at
	// which a transfer was halted or a node crashed or, for a failover, what became of
	// the old primary.
	Faults     int            `json:"faults"`
	FaultKinds map[string]int `json:"fault_kinds"`
	// Failovers counts the standbys that were promoted under load. Each is a fault too.
	Failovers int `json:"failovers"`
	// Replaced counts the nodes that lost their store and became members again, and
	// Forgotten the transfers that the nodes had forgotten by the end.
	Replaced   int     `json:"replaced"`
	Forgotten  int     `json:"forgotten"`
	Violations int     `json:"violations"`
	Unresolved int     `json:"unresolved"` // branches left prepared; each is a violation too
	Seconds    float64 `json:"seconds"`    // from the first commits until the last fault was undone
	// Failures is empty if the run passed. Each is "CHECK: what was found": the first
	// few violations of each check, and "traffic" if the run did too little.
	Failures []string `json:"failures"`
	Dir      string   `json:"dir,omitempty"` // set if the files were kept
}

// Check reports why Run would refuse the options. It connects to nothing.
func (o RunOptions) Check() error {
	switch {
	case o.Duration < shortestRun || o.Duration > longestRun:
		return fmt.Errorf("the duration must be from 1s to 1h, not %v", o.Duration)
	case o.MinCommitted < 0 || o.Settle < 0:
		return errors.New("neither the least number of commits nor the time to settle can be negative")
	case o.Webhook && len(o.Resources) > 0:
		return errors.New("the webhook is one of the built-in resources, so it cannot go with databases")
	case o.Failover && (o.Webhook || len(o.Resources) > 0):
		return errors.New("a run with failovers starts its own PostgreSQL servers, so it cannot go with the webhook or with databases")
	case len(o.Resources) == 1:
		return errors.New("a transfer needs at least two resources; give none to use the built-in ones")
	}
	if err := (config.Spec{Nodes: o.Nodes, BasePort: config.DefaultBasePort, Resources: o.databases()}).Check(); err != nil {
		return err
	}
	for _, db := range o.databases() {
		if err := checkDatabase(db); err != nil {
			return err
		}
	}
	if entries, err := os.ReadDir(o.Dir); len(entries) > 0 {
		return fmt.Errorf("%s is not empty, and a run needs a directory of its own", o.Dir)
	} else if err != nil && !errors.Is(err, os.ErrNotExist) {
		return err
	}
	return nil
}

func (o RunOptions) databases() (all []config.Resource) {
	for _, r := range o.Resources {
		name, value, _ := strings.Cut(r, "=")
		all = append(all, config.Resource{Name: name, Value: value})
	}
	return all
}

func checkDatabase(db config.Resource) error {
	opened, err := resource.OpenConfigured(db, func(name, url string) (io.Closer, error) {
		if !pgurl.Is(url) && !mysqlurl.Is(url) {
			return nil, errors.New("a chaos run takes only postgres:// and mysql:// resources")
		}
		return resource.Open(name, url)
	})
	if err != nil {
		return err
	}
	return opened.Close()
}

// Run makes bank transfers through faults on real processes, and then checks the
// resources against the history. A run that fails is a result and not an error.
// Its files are kept, and the report says where, even along with an error. If ctx
// ends there is no verdict, and only what opts.Dir asked for is left behind.
func Run(ctx context.Context, opts RunOptions) (RunReport, error) {
	r := &realRun{RunOptions: opts, report: RunReport{Seed: opts.Seed, Failures: []string{}}}
	if err := opts.Check(); err != nil {
		return r.report, err
	}
	if err := r.makeDir(); err != nil {
		return r.report, err
	}
	err := r.run(ctx)
	// An error in mid-run leaves evidence that is worth keeping, unless it is an interruption.
	broke := err != nil && r.started && ctx.Err() == nil
	if opts.Dir == "" && len(r.report.Failures) == 0 && !broke {
		return r.report, errors.Join(err, os.RemoveAll(r.Dir))
	}
	r.report.Dir = r.Dir
	if r.judged {
		err = errors.Join(err, r.saveVerdict())
	}
	return r.report, err
}

// RunApplication is the process of one of Run's applications. Run starts it as
// `pcnode chaos app JOB`, and reads its history from out.
func RunApplication(ctx context.Context, job string, out io.Writer) error {
	var parsed traffic.Job
	if err := json.Unmarshal([]byte(job), &parsed); err != nil {
		return fmt.Errorf("the job is not JSON: %w", err)
	}
	return traffic.Work(ctx, parsed, out)
}

// A realRun is the state of one call of Run.
type realRun struct {
	RunOptions
	started    bool // there is a history worth keeping
	judged     bool
	books      audit.Books
	violations []audit.Violation
	report     RunReport
}

func (r *realRun) makeDir() (err error) {
	if r.Dir == "" {
		r.Dir, err = os.MkdirTemp("", "pcnode-chaos-")
		return err
	}
	return os.MkdirAll(r.Dir, 0o700)
}

func (r *realRun) run(ctx context.Context) error {
	line, err := timeline.Create(filepath.Join(r.Dir, "timeline.log"), r.Timeline)
	if err != nil {
		return err
	}
	defer line.Close()
	log, err := history.Create(filepath.Join(r.Dir, "history.jsonl"))
	if err != nil {
		return err
	}
	defer log.Close()

	line.Say("seed %d: starting %d nodes and %d applications", r.Seed, r.Nodes, rig.Apps)
	cluster, err := rig.Start(ctx, rig.Options{
		Binary: r.Binary, Dir: r.Dir, Seed: r.Seed, Nodes: r.Nodes, Databases: r.databases(), Webhook: r.Webhook, Failover: r.Failover,
		History: log, Say: line.Say,
	})
	if err != nil {
		r.started = errors.Is(err, rig.ErrNoTraffic)
		return err
	}
	r.started = true
	r.injectFaults(ctx, cluster, line, log)
	if ctx.Err() == nil {
		line.Say("the faults have ended; waiting for the cluster to finish")
		r.books, err = cluster.Settle(ctx, cmp.Or(r.Settle, defaultSettle))
	}
	if ctx.Err() == nil && err == nil {
		r.report.Forgotten, err = cluster.AwaitForgetting(ctx, cmp.Or(r.Settle, defaultSettle))
	}
	closeErr := cluster.Close()
	r.violations = cluster.Violations()
	if ctx.Err() != nil || err != nil {
		return errors.Join(cmp.Or(ctx.Err(), err), closeErr)
	}
	transfers, err := log.Transfers()
	if err == nil {
		r.judged = true
		r.judge(transfers)
		line.Say("checked %d transfers against the resources: %d violations", len(transfers), r.report.Violations)
	}
	return errors.Join(err, closeErr)
}

// injectFaults plays the seed's schedule, and lets the traffic run for the rest of the duration.
func (r *realRun) injectFaults(ctx context.Context, cluster *rig.Rig, line *timeline.Timeline, log *history.Log) {
	stopShowing := line.ShowThroughput(log.Reported)
	defer stopShowing()
	began := time.Now()
	schedule := faults.Plan(r.Seed, r.Nodes, len(cluster.BuiltIns), r.Duration)
	if r.Failover {
		schedule = faults.PlanFailovers(r.Seed, r.Nodes, len(cluster.Replicated), r.Duration)
	}
	r.report.FaultKinds = faults.Inject(ctx, cluster, schedule, line.Say)
	_ = wait.Sleep(ctx, r.Duration-time.Since(began))
	r.report.Seconds = time.Since(began).Round(time.Millisecond).Seconds()
	r.report.Replaced = r.report.FaultKinds[string(faults.ReplaceNode)]
	r.report.Failovers = faults.Failovers(r.report.FaultKinds)
	for _, n := range r.report.FaultKinds {
		r.report.Faults += n
	}
}
