package rig

import (
	"bytes"
	"os"

	"github.com/paxoscommit/paxoscommit/chaos/internal/audit"
)

// checkDamage looks for the log lines that ask an operator for a repair: a branch
// that is damaged, lost, held or unproven. No fault of a run loses acknowledged
// data, so each such line is a violation, even if the alarm was false and has cleared.
// It reads the logs because a node's status shows neither a cleared alarm nor what
// the node found before its last restart.
func (r *Rig) checkDamage() {
	for i, node := range r.Nodes {
		log, err := os.ReadFile(r.cluster.LogPath(i))
		if err != nil {
			r.violate(audit.Damage, "the log of %s cannot be read: %v", node.Name, err)
		}
		var reports [][]byte
		for line := range bytes.Lines(log) {
			if bytes.Contains(line, []byte(`"repair":`)) {
				reports = append(reports, line)
			}
		}
		if len(reports) > 0 {
			r.violate(audit.Damage, "%s.log has %d calls for a repair, the first of them %s", node.Name, len(reports), bytes.TrimSpace(reports[0]))
		}
	}
}
