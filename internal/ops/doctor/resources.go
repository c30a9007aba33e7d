package doctor

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/paxoscommit/paxoscommit/internal/ops/inspect"
	"github.com/paxoscommit/paxoscommit/internal/resource"
	"github.com/paxoscommit/paxoscommit/internal/resource/setup"
	"github.com/paxoscommit/paxoscommit/wire"
)

func (d *diagnosis) checkResources() {
	names := slices.Collect(maps.Keys(d.unopened))
	for _, m := range d.machines() {
		names = slices.AppendSeq(names, maps.Keys(m.Resources))
		for _, r := range m.Retiring {
			names = append(names, r.Resource)
		}
	}
	slices.Sort(names)
	firstName := map[wire.StoreID]string{} // of each database
	for _, name := range slices.Compact(names) {
		about := d.about("resource", name)
		d.checkURL(about, name)
		databases := d.checkExaminations(about, name)
		d.checkCoverage(about, name)
		d.checkRetiring(about, name)
		d.checkAccounts(about, name)
		d.checkTerms(about, name)
		d.checkPools(about, name)
		d.checkAdvice(about, name)
		if i := slices.IndexFunc(d.overview.Resources, func(r inspect.Resource) bool { return r.Name == name }); i >= 0 {
			checkSweeps(about, d.overview.Resources[i])
		}
		if len(databases) == 1 {
			checkAlias(about, name, databases[0].found, firstName)
			about.okIfNoFinding("reachable and set up rightly, from " + databases[0].who())
		}
	}
}

// checkAlias finds a resource that is a second name for a database.
func checkAlias(about heading, name string, database wire.StoreID, firstName map[wire.StoreID]string) {
	if first, taken := firstName[database]; taken && database != resource.NullDatabase {
		about.warn("it is the same database as "+first+", so a transaction that uses both can wait for its own locks",
			"correct one of the URLs, or use one name for that database")
	} else {
		firstName[database] = name
	}
}

// checkURL reports a resource that this machine could not open.
func (d *diagnosis) checkURL(about heading, name string) {
	err := d.unopened[name]
	if err == nil {
		return
	}
	// A URL that is missing here is only a warning: an operator's shell need not have the
	// applications' secrets.
	r, _ := d.file.Resource(name)
	if _, missing := r.URL(); missing != nil {
		about.warn("it is not checked from this machine: "+err.Error(), "give it here what the applications are given")
	} else {
		about.fail(err.Error(), "correct its URL")
	}
}

// checkExaminations reports the faults that the machines have found in a resource, and returns
// which machines have reached which database.
func (d *diagnosis) checkExaminations(about heading, name string) (databases groups[wire.StoreID]) {
	var faults groups[setup.Fault]
	for _, m := range d.machines() {
		e := m.Resources[name]
		for _, f := range e.Faults {
			faults.add(f, m.name)
		}
		if e.Store != 0 {
			databases.add(e.Store, m.name)
		}
	}
	reportFaults(about.fail, faults)
	if len(databases) > 1 {
		about.fail("its URL leads to different databases: "+databases.String(),
			"make the URL lead to one database in every file; a node can finish only the branches in its own")
	}
	return databases
}

// checkCoverage finds the nodes whose configuration lacks the resource.
func (d *diagnosis) checkCoverage(about heading, name string) {
	var lacking []string
	for _, m := range d.nodes {
		if _, has := m.Resources[name]; !has {
			lacking = append(lacking, m.name)
		}
	}
	const fix = "add it to the resources in the file of each, or remove it from every file"
	switch who := strings.Join(lacking, ", "); {
	case len(lacking) == 0 || !d.inUse(name):
	case len(lacking) == len(d.nodes):
		about.fail("no node that is up has it ("+who+"), so none can finish its branches after a crash", fix)
	default:
		about.warn("it is missing on "+who+", which cannot finish its branches or serve HTTP callers for it", fix)
	}
}

// checkAccounts finds the nodes whose database user cannot act on the applications' branches.
// This file's user is taken to be the applications', unless the file is a node's.
func (d *diagnosis) checkAccounts(about heading, name string) {
	ours := d.local.Resources[name].Account
	if ours.User == "" || d.file.Name != "" {
		return
	}
	type limit struct {
		setup.Fault
		user     string
		blocking bool
	}
	var limited groups[limit]
	for _, m := range d.nodes {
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
			"fix what the error names; the nodes keep trying")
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
