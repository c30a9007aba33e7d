// Package doctor checks a cluster from this machine and from each node, and says how to
// fix what it finds.
//
// Run first gathers the facts: an overview of the cluster from package inspect, and a health
// check (package nodeinfo) of this machine and of each node. Each check method then judges one
// aspect of those facts, and adds its findings to the Report.
package doctor

import (
	"context"
	"encoding/json"
	"sync"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/ops/inspect"
	"github.com/paxoscommit/paxoscommit/internal/ops/nodeinfo"
	"github.com/paxoscommit/paxoscommit/internal/ops/status"
	"github.com/paxoscommit/paxoscommit/internal/resource"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// nodeTimeout allows for two health checks, because a node first finishes one that is under way.
const nodeTimeout = 2*nodeinfo.ExamineTimeout + 2*time.Second

// The subjects that are neither a node nor a resource.
const (
	here       = "this machine"
	theCluster = "cluster"
)

// A diagnosis is the facts that Run has gathered, and the Report that it makes of them.
type diagnosis struct {
	file     *config.File
	now      time.Time
	overview inspect.Overview
	local    machine
	unopened map[string]error // the file's resources that have no usable URL here
	nodes    []machine        // those that have given a health check
	// httpFaults says, for each node of the overview, why its http address does not work.
	httpFaults []error
	Report
}

// A machine is this one or a node's, with the result of its health check.
type machine struct {
	name string
	nodeinfo.HealthCheck
}

// Run checks the cluster that f describes. It takes at most 15 seconds, whatever is down.
func Run(ctx context.Context, f *config.File) Report {
	d := &diagnosis{file: f, unopened: map[string]error{}}
	var local sync.WaitGroup
	local.Go(func() { d.examineHere(ctx) })
	d.overview = inspect.New(f.Nodes, f.Keys).Overview(ctx, 1)
	d.examineNodes(ctx)
	local.Wait()
	d.now = time.Now()
	return d.judge()
}

func (d *diagnosis) judge() Report {
	d.checkNodes()
	d.checkAddresses()
	d.checkMembership()
	d.checkVersions()
	d.checkClocks()
	d.checkDisks()
	d.checkCredentials()
	d.checkFiles()
	d.checkResources()
	d.checkTransactions()
	d.checkForgetting()
	return d.Report
}

func (d *diagnosis) machines() []machine { return append([]machine{d.local}, d.nodes...) }

func (d *diagnosis) examineHere(ctx context.Context) {
	resources := map[string]rm.Resource{}
	defer resource.CloseAll(resources)
	for _, r := range d.file.Resources {
		if opened, err := resource.OpenConfigured(r, resource.Open); err != nil {
			d.unopened[r.Name] = err
		} else {
			resources[r.Name] = opened
		}
	}
	d.local = machine{here, nodeinfo.Examine(ctx, d.file.Keys, resources)}
}

func (d *diagnosis) examineNodes(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, nodeTimeout)
	defer cancel()
	checks := make([]*nodeinfo.HealthCheck, len(d.overview.Nodes))
	d.httpFaults = make([]error, len(checks))
	var asking sync.WaitGroup
	for i, n := range d.overview.Nodes {
		if n.Up {
			asking.Go(func() { checks[i] = d.ask(ctx, n.Address) })
			asking.Go(func() { d.httpFaults[i] = d.probeHTTP(ctx, n.Name) })
		}
	}
	asking.Wait()
	for i, c := range checks {
		if c != nil {
			d.nodes = append(d.nodes, machine{d.overview.Nodes[i].Name, *c})
		}
	}
}

// ask requests a node's health check, and returns nil if it gives none.
func (d *diagnosis) ask(ctx context.Context, address string) *nodeinfo.HealthCheck {
	var c nodeinfo.HealthCheck
	_, err := status.Exchange(ctx, address, d.file.Keys.Tool(), wire.Hello{}, wire.Aside{Topic: nodeinfo.TopicHealthCheck}, func(m wire.Message) bool {
		answer, ok := m.(wire.Aside)
		return ok && answer.Topic == nodeinfo.TopicHealthCheck && json.Unmarshal(answer.Body, &c) == nil
	})
	if err != nil {
		return nil
	}
	return &c
}
