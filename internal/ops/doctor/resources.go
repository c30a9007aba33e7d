package doctor

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/paxoscommit/paxoscommit/internal/ops/inspect"
	"github.com/paxoscommit/paxoscommit/internal/resource/setup"
	"github.com/paxoscommit/paxoscommit/wire"
)

func (v *visit) checkResources() {
	names := slices.Collect(maps.Keys(v.unopened))
	for _, m := range v.machines() {
		names = slices.AppendSeq(names, maps.Keys(m.Resources))
	}
	slices.Sort(names)
	for _, name := range slices.Compact(names) {
		about := v.about("resource", name)
		v.checkURL(about, name)
		stores := v.checkExaminations(about, name)
		v.checkCoverage(about, name)
		v.checkAccounts(about, name)
		v.checkTerms(about, name)
		v.checkPools(about, name)
		v.checkAdvice(about, name)
		if i := slices.IndexFunc(v.overview.Resources, func(r inspect.Resource) bool { return r.Name == name }); i >= 0 {
			checkSweeps(about, v.overview.Resources[i])
		}
		if len(stores) == 1 {
			about.otherwise("reachable and set up rightly, from " + stores[0].who())
		}
	}
}

func (v *visit) checkURL(about heading, name string) {
	err := v.unopened[name]
	if err == nil {
		return
	}
	// An operator's shell need not have the applications' secrets.
	r, _ := v.file.Resource(name)
	if _, missing := r.URL(); missing != nil {
		about.warn("it is not checked from this machine: "+err.Error(), "give it here what the applications are given")
	} else {
		about.fail(err.Error(), "correct its URL")
	}
}

// checkExaminations returns who has reached which store.
func (v *visit) checkExaminations(about heading, name string) (stores groups[wire.StoreID]) {
	var faults groups[setup.Fault]
	for _, m := range v.machines() {
		e := m.Resources[name]
		for _, f := range e.Faults {
			faults.add(f, m.name)
		}
		if e.Store != 0 {
			stores.add(e.Store, m.name)
		}
	}
	reportFaults(about.fail, faults)
	if len(stores) > 1 {
		about.fail("its URL leads to different databases: "+stores.String(),
			"make the URL lead to one database in every file, and restart the nodes that you change; a node can finish only the branches in its own")
	}
	return stores
}

func (v *visit) checkCoverage(about heading, name string) {
	var lacking []string
	for _, m := range v.nodes {
		if _, has := m.Resources[name]; !has {
			lacking = append(lacking, m.name)
		}
	}
	const mend = "add it to the resources in the file of each, and restart them one at a time"
	switch who := strings.Join(lacking, ", "); {
	case len(lacking) == 0:
	case len(lacking) == len(v.nodes):
		about.fail("no node that is up has it ("+who+"), so none can finish its branches after a crash", mend)
	default:
		about.warn("it is missing on "+who+", which cannot finish its branches or serve HTTP callers for it", mend)
	}
}

// checkAccounts takes this file's user for the applications', unless the file is a node's.
func (v *visit) checkAccounts(about heading, name string) {
	ours := v.local.Resources[name].Account
	if ours.User == "" || v.file.Name != "" {
		return
	}
	type limit struct {
		setup.Fault
		user     string
		blocking bool
	}
	var limited groups[limit]
	for _, m := range v.nodes {
		a := m.Resources[name].Account
		if a.User == ours.User || a.Limit == (setup.Fault{}) || slices.Contains(a.Roles, ours.User) {
			continue
		}
		if a.Identifier != "" && ours.Identifier != "" {
			a.Limit.Fix = fmt.Sprintf("run GRANT %s TO %s, or %s", ours.Identifier, a.Identifier, a.Limit.Fix)
		}
		limited.add(limit{a.Limit, a.User, a.Blocking}, m.name)
	}
	for _, g := range limited {
		report := about.warn
		if g.found.blocking {
			report = about.fail
		}
		report(fmt.Sprintf("from %s: the user %q %s that this file's user %q prepares", g.who(), g.found.user, g.found.What, ours.User), g.found.Fix)
	}
}

func checkSweeps(about heading, r inspect.Resource) {
	if nodes := slices.Sorted(maps.Keys(r.FinishErrors)); len(nodes) > 0 {
		about.fail(fmt.Sprintf("a branch cannot be finished from %s: %s", strings.Join(nodes, ", "), r.FinishErrors[nodes[0]]),
			"mend what the error names; the nodes keep trying")
	}
	if r.HeldBranches > 0 {
		about.fail(fmt.Sprintf("branches wait for an operator, after a failover or a restore: %d", r.HeldBranches),
			"`pcnode tx list` names them, and `pcnode tx show` says how to close each")
	}
	if r.DamagedBranches > 0 {
		about.fail(fmt.Sprintf("branches were finished against their transaction's outcome, by hand or by a restore, or lost in a failover: %d", r.DamagedBranches),
			"search the nodes' logs for DAMAGE, which names each branch and its repair; a node's count lasts until it restarts")
	}
	if r.ForeignBranches > 0 {
		about.warn(fmt.Sprintf("prepared branches of another cluster, which this one leaves alone: %d", r.ForeignBranches),
			"ask that cluster with `pcnode tx show XID`; if it is gone for good, finish each of its transactions by hand, the same way in every database")
	}
}
