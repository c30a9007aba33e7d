package compat

import (
	"context"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/lab/bank"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
)

// A rollout is a rolling upgrade under way. Applications of both versions move money from a
// to b all the while. Others stop half-way through a transfer to c, which the nodes cannot
// reach until the upgrade is over, so the outcomes have to survive it in the stores.
type rollout struct {
	*cluster
	builds []build // the release, and this build

	commits   [2]atomic.Int64 // of the load, for each build
	inDoubt   []string
	undecided []*teller
	outcomes  map[string]string // by id, of some transactions from each stage
}

func TestARollingUpgradeUnderLoadKeepsEveryOutcome(t *testing.T) {
	t.Parallel()
	release, current := previousRelease(t), thisBuild(t)
	databases := []config.Resource{{Name: "a", Value: newPostgres(t)}, {Name: "b", Value: newPostgres(t)}, {Name: "c", Value: newPostgres(t)}}
	pathToC := pcnodetest.Proxy(t, postgresServer.Addr(), nil)
	resources := slices.Clone(databases)
	resources[2].Value = withHost(t, databases[2].Value, pathToC.Addr())
	r := &rollout{cluster: startCluster(t, release, resources, databases), builds: []build{release, current}, outcomes: map[string]string{}}

	first := r.exec(release).ID
	before := r.shows(release, first, committed).votes()
	stopLoad := r.startLoad()
	pathToC.Cut()
	for i := range nodes {
		r.leaveInDoubt()
		r.awaitLoad()
		// One node is killed, so that this build also opens a store that was never closed.
		r.upgrade(i, current, i == 1)
		r.awaitLoad()
		r.operate()
	}
	// A store that this build has converted must open again.
	r.upgrade(0, current, true)
	r.awaitLoad()
	stopLoad()

	pathToC.Heal()
	r.endUndecided()
	r.audit(current)
	for _, cli := range r.builds {
		after := r.shows(cli, first, committed).votes()
		if len(before) == 0 || slices.ContainsFunc(before, func(vote string) bool { return !slices.Contains(after, vote) }) {
			t.Errorf("%s shows the votes %q, and before the upgrade the nodes held %q", cli.name, after, before)
		}
	}
	asked := 0
	for id, outcome := range r.outcomes {
		r.shows(r.builds[asked%2], id, outcome)
		asked++
	}
}

// votes lists what each node has accepted. A majority would hide a store that had lost its records.
func (s shown) votes() (all []string) {
	for _, instance := range s.Instances {
		for _, vote := range instance.Votes {
			if vote.Value != "" {
				all = append(all, strings.Join([]string{vote.Acceptor, instance.Kind, instance.XID, vote.Value}, " "))
			}
		}
	}
	return all
}

func (r *rollout) startLoad() (stop func()) {
	const callers = 2
	ctx, cancel := context.WithCancel(r.t.Context())
	var running sync.WaitGroup
	stop = func() { cancel(); running.Wait() }
	for i, sdk := range r.builds {
		s := r.startService(sdk, "b")
		r.t.Cleanup(stop) // before the service is killed
		for range callers {
			running.Go(func() {
				for ctx.Err() == nil {
					told, err := s.transfer(plan{})
					if err != nil {
						r.t.Errorf("the service of %s: %v", sdk.name, err)
						return
					}
					if told.Outcome == committed {
						r.commits[i].Add(1)
					} else {
						r.t.Logf("the service of %s was told %+v", sdk.name, told)
					}
					time.Sleep(10 * time.Millisecond) // leaves the processors to the other tests
				}
			})
		}
	}
	return stop
}

// awaitLoad waits until both SDKs have committed more.
func (r *rollout) awaitLoad() {
	r.t.Helper()
	for i, sdk := range r.builds {
		goal := r.commits[i].Load() + 10
		pcnodetest.Eventually(r.t, "the SDK of "+sdk.name+" commits", func() bool { return r.commits[i].Load() >= goal })
	}
}

// leaveInDoubt has each SDK leave three transactions: one that is committed and one that is
// undecided by applications that die, and an undecided one by an application that lives on.
func (r *rollout) leaveInDoubt() {
	r.t.Helper()
	for _, sdk := range r.builds {
		for point, outcome := range map[bank.HaltPoint]string{bank.AfterDecision: committed, bank.BeforeVotes: aborted} {
			dead := r.halt(sdk, "c", point)
			if dead.kill(outcome); outcome == committed {
				r.inDoubt, r.outcomes[dead.id] = append(r.inDoubt, dead.id), outcome
			}
		}
		r.undecided = append(r.undecided, r.halt(sdk, "c", bank.BeforeVotes))
	}
}

// operate uses both CLIs on the cluster as it now is.
func (r *rollout) operate() {
	r.t.Helper()
	type status struct {
		Nodes     []struct{ Up bool }
		CanCommit bool `json:"can_commit"`
	}
	// Nodes of either version show that c is cut off, and none gives a reason against a or b.
	type resource struct{ Name, Reason string }
	answers(r.cluster, r.builds[1], func(s struct{ Resources []resource }) bool {
		blocked := slices.DeleteFunc(s.Resources, func(r resource) bool { return r.Reason == "" })
		return len(blocked) == 1 && blocked[0].Name == "c"
	}, "status")
	type doubt struct{ ID, Outcome string }
	for _, cli := range r.builds {
		answers(r.cluster, cli, func(s status) bool {
			return s.CanCommit && len(s.Nodes) == nodes && !slices.Contains(s.Nodes, struct{ Up bool }{false})
		}, "status")
		answers(r.cluster, cli, func(list struct{ Transactions []doubt }) bool {
			return !slices.ContainsFunc(r.inDoubt, func(id string) bool { return !slices.Contains(list.Transactions, doubt{id, committed}) })
		}, "tx", "list")
		r.shows(cli, r.inDoubt[0], committed)
		r.outcomes[r.exec(cli).ID] = committed
	}
}

// endUndecided kills some of the applications that have waited since before a node was
// upgraded, and lets the others go on. The nodes may have taken any of them for dead meanwhile.
func (r *rollout) endUndecided() {
	r.t.Helper()
	prepared := r.book.prepared()
	for i, waiting := range r.undecided {
		if !slices.Contains(prepared, waiting.id) {
			r.t.Errorf("%s was not left in doubt", waiting.id)
		}
		// The builds alternate, so this kills one application of each.
		if i%3 == 0 {
			waiting.kill(aborted)
			r.outcomes[waiting.id] = aborted
		} else if told := waiting.resume(); told.Outcome == unknown {
			r.t.Errorf("with every node up, the application was told %+v", told)
		} else {
			r.outcomes[waiting.id] = told.Outcome
		}
	}
}
