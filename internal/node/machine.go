package node

import (
	"encoding/json"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"
)

// A Pretence is what a test makes a node believe about its machine. The test writes it as
// JSON to the file in Config.Pretend that has the node's name.
type Pretence struct {
	ClockAhead time.Duration `json:"ClockAhead"`
	FreeBytes  int64         `json:"FreeBytes"` // on the store's disk; zero leaves the real figure
}

// A machine gives the node's wall clock and free space, altered by a test's Pretence if there
// is one. It is safe for concurrent use.
type machine struct {
	pretenceFile string // empty outside tests
	pretence     atomic.Pointer[Pretence]
}

func newMachine(pretendDir, node string) *machine {
	m := new(machine)
	if pretendDir != "" {
		m.pretenceFile = filepath.Join(pretendDir, node)
	}
	m.readPretence()
	return m
}

// readPretence keeps the previous Pretence if the file is missing or half written.
func (m *machine) readPretence() {
	if m.pretenceFile == "" {
		return
	}
	var p Pretence
	if text, err := os.ReadFile(m.pretenceFile); err == nil && json.Unmarshal(text, &p) == nil {
		m.pretence.Store(&p)
	}
}

// wallMs returns what the node's wall clock shows at the real time now.
func (m *machine) wallMs(now time.Time) int64 {
	if p := m.pretence.Load(); p != nil {
		now = now.Add(p.ClockAhead)
	}
	return now.UnixMilli()
}

// freeBytes returns the free space that the node is to believe in, given what was measured.
func (m *machine) freeBytes(measured int64) int64 {
	if p := m.pretence.Load(); p != nil && p.FreeBytes != 0 {
		return p.FreeBytes
	}
	return measured
}
