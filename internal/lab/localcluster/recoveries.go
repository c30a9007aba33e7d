package localcluster

import (
	"bytes"
	"encoding/json"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/audit"
)

// A Recovery is a node's log entry about a transaction that it took over: that it
// established the outcome or, if Resource is set, that it finished a branch.
type Recovery struct {
	Node     string
	Time     time.Time
	Outcome  string
	Resource string
}

// Recoveries returns what the nodes' log files say of a transaction, oldest first.
func (c *Cluster) Recoveries(tx string) (all []Recovery, err error) {
	for _, node := range c.nodes {
		some, err := node.recoveries(tx)
		if err != nil {
			return nil, err
		}
		all = append(all, some...)
	}
	slices.SortStableFunc(all, func(a, b Recovery) int { return a.Time.Compare(b.Time) })
	return all, nil
}

func (s *server) recoveries(tx string) (all []Recovery, err error) {
	log, err := os.ReadFile(s.logPath())
	for line := range bytes.Lines(log) {
		var entry struct {
			Recovery
			Level, Tx, XID, Audit string
		}
		// The last line may be half written.
		if json.Unmarshal(line, &entry) != nil || entry.Audit == string(audit.Abort) || entry.Audit == string(audit.Resolve) {
			continue
		}
		if entry.Level == "INFO" && (entry.Tx == tx || strings.HasPrefix(entry.XID, tx+".")) {
			entry.Node = s.name
			all = append(all, entry.Recovery)
		}
	}
	return all, err
}
