// Package rig is what a chaos run acts on: a cluster, its resources and its
// applications as real processes, and a proxy on every link to a node.
//
// Start builds a Rig. Package faults then acts on its Programs (processes), Links
// (proxies) and Replicated resources (PostgreSQL servers that fail over). Settle and
// AwaitForgetting wait for the healed cluster, and Close removes everything. What goes
// wrong on the way is collected as Violations and does not stop the run.
package rig

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/paxoscommit/paxoscommit/chaos/internal/audit"
	"github.com/paxoscommit/paxoscommit/chaos/internal/history"
	"github.com/paxoscommit/paxoscommit/chaos/internal/traffic"
	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/lab/bank"
	"github.com/paxoscommit/paxoscommit/internal/lab/localcluster"
	"github.com/paxoscommit/paxoscommit/internal/lab/proc"
	"github.com/paxoscommit/paxoscommit/wire"
)

// Apps is how many applications a rig has.
const Apps = 3

const (
	// How many transfers an application makes at once. On PostgreSQL each needs a
	// server process, and an application that is killed every second must not spend
	// the run on starting those.
	tellers, databaseTellers = 8, 4
	// startTimeout is long because only a run that is failing uses it up.
	startTimeout = time.Minute
)

// builtInNames names the resources of a rig that is given no databases.
var builtInNames = []string{"checking", "savings"}

// Options describe a rig.
type Options struct {
	Binary    string
	Dir       string // the caller removes it
	Seed      uint64
	Nodes     int
	Databases []config.Resource
	Webhook   bool // the second built-in resource is an HTTP service
	Failover  bool // the built-in resources are replicated PostgreSQL servers
	History   *history.Log
	Say       func(format string, args ...any) // safe for concurrent use
}

// A Rig is the processes and proxies of one run.
type Rig struct {
	Nodes    []*Program
	Apps     []*App
	BuiltIns []*Program // the built-in resources
	Links    []Link
	// Replicated are the resources of a run with failovers.
	Replicated []*Replicated

	opts      Options
	appEnv    []string
	tables    string
	cluster   *localcluster.Cluster
	tag       wire.Tag
	ledgers   bank.Ledgers
	databases []*database
	watching  sync.WaitGroup // until each process has ended and is accounted for

	mu         sync.Mutex
	violations []audit.Violation
}

// Start returns a rig whose applications are all committing.
func Start(ctx context.Context, opts Options) (*Rig, error) {
	// The name is not drawn from the seed: runs of one seed may share a database.
	r := &Rig{opts: opts, tables: "pcnode_chaos_" + config.NewSecret()[:12]}
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	for _, action := range []func(context.Context) error{r.startReplicated, r.configure, r.startCluster, r.learnTag, r.startApps, r.awaitCommits} {
		if err := action(ctx); err != nil {
			return nil, errors.Join(err, r.Close())
		}
	}
	return r, nil
}

func (r *Rig) configure(ctx context.Context) (err error) {
	for _, db := range r.opts.Databases {
		if err := r.addDatabase(ctx, db); err != nil {
			return err
		}
	}
	opts := localcluster.Options{Binary: r.opts.Binary, Dir: r.opts.Dir, Nodes: r.opts.Nodes}
	if opts.Resources, opts.Env, err = hideURLs(r.opts.Databases); err != nil {
		return err
	}
	r.appEnv = slices.Clone(opts.Env)
	for i, db := range r.Replicated {
		r.appEnv[i] = urlVariable(i) + "=" + db.appURL()
	}
	opts.Env = append(opts.Env, config.Variable("retention")+"="+retention.String())
	if len(opts.Resources) == 0 {
		opts.KV = builtInNames
	}
	if r.opts.Webhook {
		opts.Webhook = builtInNames[1]
	}
	if r.cluster, err = localcluster.New(opts); err != nil {
		return err
	}
	for _, name := range opts.KV {
		if err := r.addBuiltIn(ctx, name); err != nil {
			return err
		}
	}
	return r.routeNodes()
}

func (r *Rig) addBuiltIn(ctx context.Context, name string) error {
	kv := r.cluster.KV(name)
	ledger, err := bank.Open(ctx, config.Resource{Name: name, Value: kv.URL}, "", 1)
	if err != nil {
		return err
	}
	r.ledgers = append(r.ledgers, ledger)
	r.BuiltIns = append(r.BuiltIns, &Program{Name: "kv-" + name, rig: r, launch: func(ctx context.Context, _ []string) (*proc.Process, error) {
		err := kv.Restart(ctx)
		return kv.Process(), err
	}})
	return nil
}

func (r *Rig) startCluster(ctx context.Context) error {
	if err := r.cluster.Start(ctx); err != nil {
		return err
	}
	for i, server := range r.BuiltIns {
		server.watch(r.cluster.KV(builtInNames[i]).Process(), false)
	}
	for i := range r.cluster.Len() {
		node := &Program{Name: r.cluster.Entry(i).Name, rig: r, launch: func(_ context.Context, args []string) (*proc.Process, error) {
			err := r.cluster.Restart(i, args...)
			return r.cluster.Node(i), err
		}}
		node.watch(r.cluster.Node(i), false)
		r.Nodes = append(r.Nodes, node)
	}
	return nil
}

// learnTag runs an empty transaction to learn the cluster's tag, which tells its
// branches from those of other clusters in the same database.
func (r *Rig) learnTag(ctx context.Context) error {
	c, err := client.Open(ctx, r.cluster.ClientConfig())
	if err != nil {
		return err
	}
	defer c.Close()
	return c.Run(ctx, func(_ context.Context, tx *client.Tx) error {
		id, err := wire.ParseTxID(tx.ID())
		r.tag = id.Cluster
		return err
	})
}

func (r *Rig) startApps(ctx context.Context) error {
	for i := range Apps {
		name := "app" + strconv.Itoa(i+1)
		routes, err := r.routes(name)
		if err != nil {
			return err
		}
		job := traffic.Job{Name: name, Tables: r.tables, OrderFile: filepath.Join(r.opts.Dir, name+".halt"), Seed: r.opts.Seed, Run: uint64(i)}
		job.MixTimeouts = r.opts.Failover
		job.Tellers = tellers
		if len(r.databases) > 0 {
			job.Tellers = databaseTellers
		}
		if job.Config, err = r.cluster.NewClientConfig(name, routes); err != nil {
			return err
		}
		app := &App{Program: Program{Name: name, rig: r}}
		app.launch = func(context.Context, []string) (*proc.Process, error) {
			job.Run += Apps // no two processes of a run draw the same transfers
			return r.launchApp(app, job)
		}
		p, err := app.launch(ctx, nil)
		if err != nil {
			return fmt.Errorf("start %s: %w", name, err)
		}
		app.watch(p, false)
		r.Apps = append(r.Apps, app)
	}
	return nil
}

func (r *Rig) launchApp(app *App, job traffic.Job) (*proc.Process, error) {
	log, err := r.openLog(app.Name)
	if err != nil {
		return nil, err
	}
	defer log.Close()
	p, err := traffic.Start(proc.Spec{Binary: r.opts.Binary, Env: r.appEnv, Stderr: log}, job, r.opts.History)
	if err != nil {
		return nil, err
	}
	app.Traffic = p
	r.watching.Go(func() { <-p.Recorded() })
	return p.Process, nil
}

func (r *Rig) openLog(name string) (*os.File, error) {
	return os.OpenFile(filepath.Join(r.opts.Dir, name+".log"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
}

// AwaitNodes waits until every node that is running answers.
func (r *Rig) AwaitNodes(ctx context.Context) error { return r.cluster.WaitReady(ctx) }

func (r *Rig) violate(c audit.Check, format string, args ...any) {
	v := audit.Violationf(c, format, args...)
	r.opts.Say("VIOLATION of %v", v)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.violations = append(r.violations, v)
}

// Violations returns what the processes did wrong. It is complete after Close.
func (r *Rig) Violations() []audit.Violation {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.violations
}
