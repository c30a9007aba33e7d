// Package doctor checks a cluster from this machine and from each node, and says how to
// mend what it finds.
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

// nodePatience lets a node end another's checkup first.
const nodePatience = 2*nodeinfo.ExamineTimeout + 2*time.Second

// The subjects that are neither a node nor a resource.
const (
	here       = "this machine"
	theCluster = "cluster"
)

// A visit is all that was gathered, and the Report that is made of it.
type visit struct {
	file     *config.File
	now      time.Time
	overview inspect.Overview
	local    machine
	unopened map[string]error // the file's resources that have no usable URL here
	nodes    []machine        // those that have given a nodeinfo.HealthCheck
	Report
}

type machine struct {
	name string
	nodeinfo.HealthCheck
}

// Run takes at most a quarter of a minute, whatever is down.
func Run(ctx context.Context, f *config.File) Report {
	v := &visit{file: f, unopened: map[string]error{}}
	var local sync.WaitGroup
	local.Go(func() { v.examineHere(ctx) })
	v.overview = inspect.New(f.Nodes, f.Keys).Overview(ctx, 1)
	v.examineNodes(ctx)
	local.Wait()
	v.now = time.Now()
	return v.judge()
}

func (v *visit) judge() Report {
	v.checkNodes()
	v.checkMembership()
	v.checkVersions()
	v.checkClocks()
	v.checkDisks()
	v.checkCredentials()
	v.checkResources()
	v.checkTransactions()
	v.checkForgetting()
	return v.Report
}

func (v *visit) machines() []machine { return append([]machine{v.local}, v.nodes...) }

func (v *visit) examineHere(ctx context.Context) {
	resources := map[string]rm.Resource{}
	defer resource.CloseAll(resources)
	for _, r := range v.file.Resources {
		if opened, err := resource.OpenConfigured(r, resource.Open); err != nil {
			v.unopened[r.Name] = err
		} else {
			resources[r.Name] = opened
		}
	}
	v.local = machine{here, nodeinfo.Examine(ctx, v.file.Keys, resources)}
}

func (v *visit) examineNodes(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, nodePatience)
	defer cancel()
	checkups := make([]*nodeinfo.HealthCheck, len(v.overview.Nodes))
	var asking sync.WaitGroup
	for i, n := range v.overview.Nodes {
		if n.Up {
			asking.Go(func() { checkups[i] = v.ask(ctx, n.Address) })
		}
	}
	asking.Wait()
	for i, c := range checkups {
		if c != nil {
			v.nodes = append(v.nodes, machine{v.overview.Nodes[i].Name, *c})
		}
	}
}

// ask returns nil if the node gives no Checkup.
func (v *visit) ask(ctx context.Context, address string) *nodeinfo.HealthCheck {
	var c nodeinfo.HealthCheck
	_, err := status.Exchange(ctx, address, v.file.Keys.Tool(), wire.Hello{}, wire.Aside{Topic: nodeinfo.TopicHealthCheck}, func(m wire.Message) bool {
		answer, ok := m.(wire.Aside)
		return ok && answer.Topic == nodeinfo.TopicHealthCheck && json.Unmarshal(answer.Body, &c) == nil
	})
	if err != nil {
		return nil
	}
	return &c
}
