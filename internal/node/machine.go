package node

import (
	"encoding/json"
	"os"
	"path/filepath"
	"time"
)

// A Pretence is what a test has a node believe about its machine, as JSON in the
// file of its name in Config.Pretend.
type Pretence struct {
	ClockAhead time.Duration
	FreeBytes  int64 // on the store's disk, unless it is zero
}

// readPretence keeps the last one if the file is missing or half written.
func (n *node) readPretence() {
	if n.cfg.Pretend == "" {
		return
	}
	var p Pretence
	if text, err := os.ReadFile(filepath.Join(n.cfg.Pretend, n.cfg.Name)); err == nil && json.Unmarshal(text, &p) == nil {
		n.pretence.Store(&p)
	}
}

// wallMs reads the node's wall clock.
func (n *node) wallMs(now time.Time) int64 {
	if p := n.pretence.Load(); p != nil {
		now = now.Add(p.ClockAhead)
	}
	return now.UnixMilli()
}
