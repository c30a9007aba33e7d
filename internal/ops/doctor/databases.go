package doctor

import (
	"fmt"
	"strings"

	"github.com/paxoscommit/paxoscommit/internal/resource/setup"
	"github.com/paxoscommit/paxoscommit/wire"
)

// checkTerms finds the machines whose URL still leads to an old primary.
func (d *diagnosis) checkTerms(about heading, name string) {
	newest := map[wire.StoreID]uint64{}
	for _, m := range d.machines() {
		e := m.Resources[name]
		newest[e.Store] = max(newest[e.Store], e.Term)
	}
	var behind []string
	for _, m := range d.machines() {
		// A node of an earlier version gives no term.
		if e := m.Resources[name]; e.Term != 0 && e.Term < newest[e.Store] {
			behind = append(behind, m.name)
		}
	}
	if len(behind) > 0 {
		about.fail("from "+strings.Join(behind, ", ")+": its URL leads to an old primary, in whose place a standby has been promoted",
			"make the URL lead to the new primary, and stop the old one or make it a standby")
	}
}

// checkPools finds the nodes that share a connection pool with applications. Applications that
// wait for a prepared branch's locks can use up such a pool, and then the node cannot finish
// the branch. This file's URL is taken to be the applications', unless the file is a node's.
func (d *diagnosis) checkPools(about heading, name string) {
	var applications setup.Pool
	if d.file.Name == "" {
		applications = d.local.Resources[name].Advice.Pool
	}
	var failures, warnings groups[setup.Fault]
	for _, m := range d.nodes {
		pool := m.Resources[name].Advice.Pool
		sameNames := pool.Database == applications.Database && pool.User == applications.User
		samePool := sameNames && pool.Pooler == applications.Pooler
		suspicious := applications.Pooler == "" && pool.InDoubt()
		switch {
		case pool.Pooler == "":
			// The node connects directly.
		case pool.Shared || samePool:
			failures.add(pool.SharedFault(), m.name)
		case sameNames || suspicious:
			// One pooler can have several addresses, so a different address proves nothing.
			warnings.add(pool.DoubtFault(), m.name)
		}
	}
	reportFaults(about.fail, failures)
	reportFaults(about.warn, warnings)
}

func (d *diagnosis) checkAdvice(about heading, name string) {
	var warnings groups[setup.Fault]
	for _, m := range d.machines() {
		for _, f := range m.Resources[name].Advice.Warnings {
			warnings.add(f, m.name)
		}
	}
	reportFaults(about.warn, warnings)
}

func reportFaults(report func(message, fix string), faults groups[setup.Fault]) {
	for _, g := range faults {
		report(fmt.Sprintf("from %s: %s", g.who(), g.found.What), g.found.Fix)
	}
}
