package clients

import (
	"maps"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
)

// A scenario is one thing that must hold for every client library.
type scenario struct {
	name string
	run  func(*trial)
	// over lists the resources of each run, such as "am". The first of them is where things go wrong.
	over []string
	// anyAdapter is set if the adapter plays no part, so that one adapter can stand for its library.
	anyAdapter bool
	long       bool // it is close to another scenario, so only a long run has it
}

var (
	bothPairs = []string{"ab", "am"}
	eachKind  = []string{"ab", "am", "ma"}
	allAtOnce = []string{"abm"}
)

// A group's scenarios run one after another, and share a driver for as long as it lives.
// The groups, and the adapters, run beside each other.
type group struct {
	name      string
	scenarios []scenario
	ownNodes  bool // its scenarios disturb the nodes
	tls       bool
	idle      bool // most of the time its nodes are dead, and it waits for the library to give up
}

func groups() []group {
	return []group{
		{name: "block", scenarios: slices.Concat(sqlScenarios(), strayScenarios(), stallScenarios(), poolerScenarios())},
		{name: "kill", scenarios: killScenarios()},
		{name: "mistakes", scenarios: mistakeScenarios()},
		{name: "nodes", scenarios: nodeScenarios(), ownNodes: true},
		{name: "majority", scenarios: majorityScenarios(), ownNodes: true, idle: true},
		{name: "tls", scenarios: tlsScenarios(), ownNodes: true, tls: true},
	}
}

// oneLanguage keeps two languages' scenarios from running together. On two cores they would starve
// each other's nodes, and a library would rightly give up on those.
var oneLanguage sync.Mutex

// runScenarios runs the quick scenarios, and for all but the first adapter only those that depend on the adapter.
func runScenarios(t *testing.T, adapters ...adapter) {
	t.Helper()
	oneLanguage.Lock()
	defer oneLanguage.Unlock()
	shared := newRig(t, newDatabases(t, "a", "b", "m", "n"), false)
	var running sync.WaitGroup
	for i, a := range adapters {
		// t.Parallel would run only as many at once as there are cores, and these mostly wait.
		running.Go(func() { t.Run(a.name, func(t *testing.T) { runGroups(t, shared, a, quickScenarios(i == 0)) }) })
	}
	running.Wait()
}

// runLongScenarios runs every scenario for every adapter.
func runLongScenarios(t *testing.T, adapters ...adapter) {
	t.Helper()
	if os.Getenv("PCNODE_TEST_LONG") != "1" {
		t.Skip("set PCNODE_TEST_LONG=1 to run every scenario for every adapter")
	}
	shared := newRig(t, newDatabases(t, "a", "b", "m", "n"), false)
	for _, a := range adapters {
		t.Run(a.name, func(t *testing.T) { runGroups(t, shared, a, slices.Clone) })
	}
}

func runGroups(t *testing.T, shared *rig, a adapter, choose func([]scenario) []scenario) {
	var running sync.WaitGroup
	var ownNodes sync.Mutex // even idle nodes poll the databases, so only one further cluster runs at a time
	for _, g := range groups() {
		g.scenarios = choose(g.scenarios)
		if len(g.scenarios) == 0 {
			continue
		}
		running.Go(func() {
			if g.ownNodes && !g.idle {
				ownNodes.Lock()
				defer ownNodes.Unlock()
			}
			t.Run(g.name, func(t *testing.T) { g.run(t, shared, a) })
		})
	}
	running.Wait()
}

// quickScenarios chooses for a run that is not long. A library's further adapters get only the scenarios
// that depend on the adapter, and not on two PostgreSQL databases, since one of each kind uses all of it.
func quickScenarios(firstAdapter bool) func([]scenario) []scenario {
	return func(all []scenario) (chosen []scenario) {
		for _, s := range all {
			if s.long || (s.anyAdapter && !firstAdapter) {
				continue
			}
			if !firstAdapter {
				s.over = slices.DeleteFunc(slices.Clone(s.over), func(names string) bool { return names == "ab" })
			}
			chosen = append(chosen, s)
		}
		return chosen
	}
}

func (g group) run(t *testing.T, r *rig, a adapter) {
	if g.ownNodes {
		over := maps.Clone(r.databases)
		delete(over, "n") // none of these scenarios uses it
		r = newRig(t, over, g.tls)
	}
	pool := &drivers{owner: t, rig: r, adapter: a}
	for _, s := range g.scenarios {
		for _, names := range s.over {
			t.Run(s.name+" in "+names, func(t *testing.T) {
				if g.ownNodes {
					r.revive(t)
				}
				s.run(pool.newTrial(t, strings.Split(names, "")))
			})
		}
	}
}

// drivers keeps an adapter's idle drivers for the next scenario, since one can take a second to start.
type drivers struct {
	owner   testing.TB
	rig     *rig
	adapter adapter
	idle    []*driver
}

// take lends a driver until t ends.
func (p *drivers) take(t testing.TB) *driver {
	t.Helper()
	var d *driver
	if len(p.idle) > 0 {
		d, p.idle = p.idle[0], p.idle[1:]
	} else {
		d = startDriver(t, p.owner, p.rig, p.adapter, nil)
	}
	t.Cleanup(func() {
		if g := d.tap.gate.Swap(nil); g != nil {
			g.drop()
		}
		if t.Failed() {
			d.Kill() // it may be anywhere in a transaction
			t.Logf("the stderr of driver %d:\n%s", d.Pid(), d.log())
		}
		if !d.Exited() {
			p.idle = append(p.idle, d)
		}
	})
	return d
}
