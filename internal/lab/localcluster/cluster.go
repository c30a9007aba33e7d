// Package localcluster runs a cluster on loopback, as real pcnode processes.
// Nodes are numbered from 0: node 0 is n1.
package localcluster

import (
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/base/wait"
	"github.com/paxoscommit/paxoscommit/internal/lab/ports"
	"github.com/paxoscommit/paxoscommit/internal/lab/proc"
	"github.com/paxoscommit/paxoscommit/internal/ops/status"
)

const pollInterval = 20 * time.Millisecond

// Options describes a cluster. Attach ignores Nodes, TLS, Resources and KV.
type Options struct {
	Binary    string // the path of pcnode
	Dir       string // for configuration, stores and logs; the caller removes it
	Nodes     int
	TLS       bool
	Resources []config.Resource
	KV        []string // further resources, each a `pcnode kv` server that the cluster runs
	Webhook   string   // the one of KV, if any, that is served as an HTTP service

	ServeArgs []string // for every node; the log format is JSON unless these say otherwise
	Env       []string // for every process
	// Output returns the writer for a new process's log. If Output is nil, logs
	// are appended to Dir/NAME.log.
	Output func(name string) io.Writer

	withhold func(variable string) bool
}

// A Cluster is safe for concurrent use.
type Cluster struct {
	opts   Options
	ports  *ports.Block // nil if attached
	direct *config.File // the client's file as it was before any Edit
	nodes  []*server
	kvs    map[string]*KV
}

// Start makes a new cluster, starts it, and waits until every node is up.
func Start(ctx context.Context, opts Options) (*Cluster, error) {
	c, err := New(opts)
	if err != nil {
		return nil, err
	}
	if err := c.Start(ctx); err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return c, nil
}

// New reserves ports and writes a new cluster's files. It starts nothing, so that
// the caller can change them first.
func New(opts Options) (*Cluster, error) {
	block, err := ports.Reserve()
	if err != nil {
		return nil, err
	}
	// The environment may describe a real node, whose store and name are not ours to use.
	opts.withhold = config.Overrides
	c := &Cluster{opts: opts, ports: block}
	if err := c.create(); err != nil {
		block.Release()
		return nil, err
	}
	return c, nil
}

// Attach returns the cluster whose files are in opts.Dir. It starts nothing.
func Attach(opts Options) (*Cluster, error) {
	c := &Cluster{opts: opts}
	if err := c.load(); err != nil {
		return nil, err
	}
	return c, nil
}

func (c *Cluster) create() error {
	kvs, err := c.planKVs()
	if err != nil {
		return err
	}
	spec := config.Spec{Nodes: c.opts.Nodes, TLS: c.opts.TLS, BasePort: c.ports.Base, Resources: slices.Concat(c.opts.Resources, kvs)}
	if err := config.Init(c.opts.Dir, spec); err != nil {
		return err
	}
	return c.load()
}

func (c *Cluster) load() (err error) {
	if c.direct, err = config.Load(c.ClientConfig()); err != nil {
		return err
	}
	for _, n := range c.direct.Nodes {
		c.addServer(n.Name)
	}
	return nil
}

func (c *Cluster) addServer(name string) {
	args := append([]string{"serve", "--config", config.NodeFile(c.opts.Dir, name), "--log-format", "json"}, c.opts.ServeArgs...)
	c.nodes = append(c.nodes, &server{opts: &c.opts, name: name, args: args})
}

// Start starts every key-value server and node that is not running, and then
// does WaitReady. It fails if one of those nodes exits with an error.
func (c *Cluster) Start(ctx context.Context) error {
	for _, kv := range c.kvs {
		if !running(kv.Process()) {
			if err := kv.Restart(ctx); err != nil {
				return err
			}
		}
	}
	started := 0
	for i := range c.nodes {
		if !running(c.Node(i)) {
			if err := c.Restart(i); err != nil {
				return err
			}
			started++
		}
	}
	// Nodes that were running may be frozen or cut off on purpose.
	return c.await(ctx, c.nodes, started == len(c.nodes))
}

func running(p *proc.Process) bool { return p != nil && !p.Exited() }

// Restart kills node i if it is running, and starts it with further arguments,
// which hold for this run only. It does not wait until the node is up.
func (c *Cluster) Restart(i int, args ...string) error { return c.nodes[i].restart(args...) }

// WaitReady waits until every node that is running, and not frozen, is up or
// waiting to join. It fails if one of them exits with an error; a node that is killed is left out.
func (c *Cluster) WaitReady(ctx context.Context) error {
	return c.await(ctx, slices.DeleteFunc(slices.Clone(c.nodes), func(s *server) bool { return !running(s.current()) }), false)
}

// await waits until the nodes are up. If voting is set and a majority is up, it also
// waits until they take votes.
func (c *Cluster) await(ctx context.Context, nodes []*server, voting bool) error {
	return poll(ctx, func() (pending, fatal error) {
		var asked []config.Node
		for _, s := range nodes {
			switch p := s.current(); {
			case !p.Exited() && !p.Frozen():
				asked = append(asked, c.Entry(slices.Index(c.nodes, s)))
			case p.Exited() && p.Wait() != nil && !signalled(p.Wait()):
				return nil, s.exitError(p.Wait())
			}
		}
		if len(asked) == 0 {
			return nil, errors.New("no node is running")
		}
		report := status.AskOnly(ctx, c.direct, asked)
		for _, n := range report.Nodes {
			wasAsked := slices.ContainsFunc(asked, func(a config.Node) bool { return a.Name == n.Name })
			waitsToJoin := slices.ContainsFunc(report.Outsiders, func(o status.NonMember) bool { return o.Name == n.Name && o.State == status.Waiting })
			if wasAsked && !n.Up && !waitsToJoin {
				return fmt.Errorf("%s is not up: %s", n.Name, n.Reason), nil
			}
			if voting && n.WaitingForMajority && 2*report.Up() > len(report.Nodes) {
				return fmt.Errorf("%s has not heard from a majority", n.Name), nil
			}
		}
		return nil, nil
	})
}

// poll calls check until nothing is pending, something is fatal, or ctx ends.
func poll(ctx context.Context, check func() (pending, fatal error)) error {
	for {
		pending, fatal := check()
		if pending == nil || fatal != nil {
			return fatal
		}
		if err := wait.Sleep(ctx, pollInterval); err != nil {
			return fmt.Errorf("%w: %w", pending, err)
		}
	}
}

// Len returns the number of nodes.
func (c *Cluster) Len() int { return len(c.nodes) }

// Node returns node i's latest process, or nil if it was never started.
func (c *Cluster) Node(i int) *proc.Process { return c.nodes[i].current() }

// Entry returns node i's name and the addresses that it listens on.
func (c *Cluster) Entry(i int) config.Node { return c.direct.Nodes[i] }

// LogPath returns the file that node i logs to, unless Options.Output is set.
func (c *Cluster) LogPath(i int) string { return c.nodes[i].logPath() }

// Status asks the nodes directly, whatever routes were changed.
func (c *Cluster) Status(ctx context.Context) status.Report { return status.Ask(ctx, c.direct) }

// ClientConfig returns the path of the applications' file.
func (c *Cluster) ClientConfig() string { return filepath.Join(c.opts.Dir, config.ClientFile) }

// NodeConfig returns the path of node i's file.
func (c *Cluster) NodeConfig(i int) string { return config.NodeFile(c.opts.Dir, c.Entry(i).Name) }

// Close stops the nodes and then the key-value servers, and releases the ports.
// It reports each running process that exited with an error or had to be killed.
func (c *Cluster) Close() error {
	errs := make([]error, len(c.nodes))
	var stopping sync.WaitGroup
	for i, s := range c.nodes {
		stopping.Go(func() { errs[i] = s.close() })
	}
	stopping.Wait()
	for _, kv := range c.kvs {
		errs = append(errs, kv.server.close())
	}
	if c.ports != nil {
		c.ports.Release()
	}
	return errors.Join(errs...)
}
