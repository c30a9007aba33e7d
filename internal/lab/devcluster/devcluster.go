// Package devcluster runs the nodes of an existing cluster as child processes, and
// watches them. It is the work behind `pcnode dev`.
//
// Package localcluster starts and stops the processes. This package adds what a
// developer at a terminal needs: checks before the start, the nodes' logs in one
// stream, and a report of each node that exits. It never restarts a node, so that
// the developer can kill one and see the others go on.
package devcluster

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"syscall"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/lab/localcluster"
	"github.com/paxoscommit/paxoscommit/internal/lab/proc"
	"github.com/paxoscommit/paxoscommit/internal/ops/status"
	"github.com/paxoscommit/paxoscommit/internal/resource"
)

const startTimeout = time.Minute

// ErrRunning means that some of the cluster's nodes are up already.
var ErrRunning = errors.New("nodes of this cluster are already running")

// CheckEnvironment fails if a variable sets something that each node needs for
// itself, such as its name. Every child would inherit the same value.
func CheckEnvironment() error {
	for _, key := range config.OwnKeys {
		if variable := config.Variable(key); os.Getenv(variable) != "" {
			return fmt.Errorf("%s would hold for every node; unset it", variable)
		}
	}
	return nil
}

// CheckStartable looks for what would make every node fail in the same way, so that
// it is reported once. The error is ErrRunning, or says what is wrong with a
// resource's configuration.
func CheckStartable(ctx context.Context, client *config.File) error {
	resources, err := resource.OpenAll(client.Resources)
	if err != nil {
		return err
	}
	resource.CloseAll(resources)
	if status.Ask(ctx, client).Up() > 0 {
		return ErrRunning
	}
	return nil
}

// SQLResources returns the names of the resources in client that can run SQL.
func SQLResources(client *config.File) []string {
	var names []string
	for _, r := range client.Resources {
		if db, err := resource.OpenConfigured(r, resource.OpenSQL); err == nil {
			db.Close()
			names = append(names, r.Name)
		}
	}
	return names
}

// Options say which cluster to run, and how its nodes log.
type Options struct {
	Binary    string // the path of pcnode
	Dir       string // holds the cluster's files
	LogFormat string
	LogLevel  string
	// Console gets the nodes' logs, with the node's name before each line.
	Console *proc.Console
}

// A Cluster is the processes of one cluster's nodes.
type Cluster struct {
	nodes *localcluster.Cluster
}

// Open reads the cluster's files. It starts nothing.
func Open(opts Options) (*Cluster, error) {
	nodes, err := localcluster.Attach(localcluster.Options{
		Binary:    opts.Binary,
		Dir:       opts.Dir,
		ServeArgs: []string{"--log-format", opts.LogFormat, "--log-level", opts.LogLevel},
		Output:    func(name string) io.Writer { return opts.Console.Prefixed(name + " | ") },
	})
	if err != nil {
		return nil, err
	}
	return &Cluster{nodes}, nil
}

// Start starts every node, and waits until all are up. Some may be running even if
// it fails, and Close stops those.
func (c *Cluster) Start(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	if err := c.nodes.Start(ctx); err != nil {
		return fmt.Errorf("the cluster did not start: %w", err)
	}
	return nil
}

// Pid returns the process id of node i, counting from 0 in the order of the client's file.
func (c *Cluster) Pid(i int) int { return c.nodes.Node(i).Pid() }

// Reload has each node that is running read its file again.
func (c *Cluster) Reload() {
	for i := range c.nodes.Len() {
		if p := c.nodes.Node(i); p != nil {
			p.Signal(syscall.SIGHUP)
		}
	}
}

// An Exit is the end of a node's process.
type Exit struct {
	Name   string
	Config string // the path of the node's file
	Err    error  // nil if the node stopped cleanly
}

// Watch calls report for each node that exits after Start. It returns nil when ctx
// ends, and an error when no node is left.
func (c *Cluster) Watch(ctx context.Context, report func(Exit)) error {
	exited := make(chan int, c.nodes.Len())
	for i := range c.nodes.Len() {
		go func() {
			<-c.nodes.Node(i).Done()
			exited <- i
		}()
	}
	for range c.nodes.Len() {
		select {
		case <-ctx.Done():
			return nil
		case i := <-exited:
			report(Exit{Name: c.nodes.Entry(i).Name, Config: c.nodes.NodeConfig(i), Err: c.nodes.Node(i).Wait()})
		}
	}
	return errors.New("every node has exited")
}

// Close stops the nodes that are running, and reports each that did not stop cleanly.
func (c *Cluster) Close() error { return c.nodes.Close() }
