package doctor

import (
	"strings"

	"github.com/paxoscommit/paxoscommit/internal/ops/nodeinfo"
)

// checkFiles finds the nodes that do not run as their files say.
func (d *diagnosis) checkFiles() {
	for _, m := range d.nodes {
		about := d.about("configuration", m.name)
		if m.FileFault != "" {
			about.fail("its file is faulty, so its last good resources stay in force, and it could not start again: "+m.FileFault,
				"correct the file; the node reads it again by itself")
		}
		if len(m.NeedRestart) > 0 {
			about.warn("keys have changed in its file that take effect only after a restart: "+strings.Join(m.NeedRestart, ", "),
				"restart the node, or change them back")
		}
	}
}

// checkRetiring reports the URLs that have left a node's file, and that it still sweeps.
func (d *diagnosis) checkRetiring(about heading, name string) {
	var swept groups[nodeinfo.Retiring]
	for _, m := range d.nodes {
		for _, r := range m.Retiring {
			if r.Resource == name {
				swept.add(r, m.name)
			}
		}
	}
	for _, g := range swept {
		message := "its earlier URL is still swept on "
		if g.found.Removed {
			message = "it has been removed and takes no new transactions, but is still swept on "
		}
		message += g.who() + ", because " + g.found.Why
		if g.found.Error == "" {
			about.warn(message, "wait; `pcnode tx list` shows what is in doubt")
		} else {
			about.warn(message+": "+g.found.Error,
				"bring the database back; if it is gone for good, close what `pcnode tx list` shows for it, and restart those nodes one at a time or wait for a day")
		}
	}
}

// inUse reports whether some machine's file has the resource.
func (d *diagnosis) inUse(name string) bool {
	for _, m := range d.machines() {
		if _, has := m.Resources[name]; has {
			return true
		}
	}
	return d.unopened[name] != nil
}
