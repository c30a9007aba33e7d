package localcluster

import (
	"bytes"
	"encoding/json"
	"os"
	"slices"
	"strings"
	"time"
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
	for i := range c.Len() {
		log, err := os.ReadFile(c.LogPath(i))
		if err != nil {
			return nil, err
		}
		for line := range bytes.Lines(log) {
			var entry struct {
				Recovery
				Level, Tx, XID string
			}
			// The last line may be half written.
			if json.Unmarshal(line, &entry) == nil && entry.Level == "INFO" && (entry.Tx == tx || strings.HasPrefix(entry.XID, tx+".")) {
				entry.Node = c.Entry(i).Name
				all = append(all, entry.Recovery)
			}
		}
	}
	slices.SortStableFunc(all, func(a, b Recovery) int { return a.Time.Compare(b.Time) })
	return all, nil
}
