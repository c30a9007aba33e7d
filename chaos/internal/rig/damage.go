package rig

import (
	"bytes"
	"os"

	"github.com/paxoscommit/paxoscommit/chaos/internal/audit"
)

// checkDamage reads the logs, because a node's count of damaged branches ends with
// its process. No fault of a run loses acknowledged data, so a report of damage
// is a violation whether it is true or false.
func (r *Rig) checkDamage() {
	for i, node := range r.Nodes {
		log, err := os.ReadFile(r.cluster.LogPath(i))
		if err != nil {
			r.violate(audit.Damage, "the log of %s cannot be read: %v", node.Name, err)
		}
		var reports [][]byte
		for line := range bytes.Lines(log) {
			if bytes.Contains(line, []byte(`"DAMAGE`)) {
				reports = append(reports, line)
			}
		}
		if len(reports) > 0 {
			r.violate(audit.Damage, "%s.log has %d reports of damage, the first of them %s", node.Name, len(reports), bytes.TrimSpace(reports[0]))
		}
	}
}
