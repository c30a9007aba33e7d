package doctor

import (
	"fmt"
	"strings"

	"github.com/paxoscommit/paxoscommit/internal/resource/setup"
	"github.com/paxoscommit/paxoscommit/wire"
)

// checkTerms finds the machines whose URL still leads to an old primary.
func (v *visit) checkTerms(about heading, name string) {
	newest := map[wire.StoreID]uint64{}
	for _, m := range v.machines() {
		e := m.Resources[name]
		newest[e.Store] = max(newest[e.Store], e.Term)
	}
	var behind []string
	for _, m := range v.machines() {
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

// checkPools finds the nodes whose connections lock waiters can use up. It takes this file's
// URL for the applications', unless the file is a node's.
func (v *visit) checkPools(about heading, name string) {
	var applications setup.Pool
	if v.file.Name == "" {
		applications = v.local.Resources[name].Advice.Pool
	}
	var failures, warnings groups[setup.Fault]
	for _, m := range v.nodes {
		pool := m.Resources[name].Advice.Pool
		sameNames := pool.Database == applications.Database && pool.User == applications.User
		switch {
		case pool.Pooler == "":
		case pool.Shared || sameNames && pool.Pooler == applications.Pooler:
			failures.add(pool.SharedFault(), m.name)
		case sameNames || applications.Pooler == "" && pool.InDoubt():
			// One pooler can have several addresses.
			warnings.add(pool.DoubtFault(), m.name)
		}
	}
	reportFaults(about.fail, failures)
	reportFaults(about.warn, warnings)
}

func (v *visit) checkAdvice(about heading, name string) {
	var warnings groups[setup.Fault]
	for _, m := range v.machines() {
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
