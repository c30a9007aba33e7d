package nodeinfo

import (
	"time"

	"github.com/paxoscommit/paxoscommit/internal/resource/setup"
)

const (
	// ProbeTimeout is how long a probe may take before it counts as failed. It outlasts a
	// database's wait for its standbys, which has the better explanation.
	ProbeTimeout = 2500 * time.Millisecond
	// ProbePause is how long a probe's result serves every asker before another probe begins.
	ProbePause = time.Second
	// ProbeLife is how long a result is given out at all. It covers the time between two results
	// that the status page gets while both a node and a resource hang.
	ProbeLife = 10 * time.Second
)

// A Probe is the result of a node's latest check that its disk, or a resource, would take a
// transaction. A node probes only when it is asked to, and replies without waiting for that.
type Probe struct {
	// Done says that there is a recent result. It is Age old.
	Done bool          `json:"Done"`
	Age  time.Duration `json:"Age"`

	Fault setup.Fault `json:"Fault,omitzero"` // zero if it would take one
	// Answered says that the Fault is the server's own state, and not a failure to reach it.
	Answered bool `json:"Answered,omitempty"`
}

// Failed reports whether there is a probe, and it has found a fault.
func (p *Probe) Failed() bool { return p != nil && p.Done && p.Fault.What != "" }

// Passed reports whether there is a probe, and it has found no fault.
func (p *Probe) Passed() bool { return p != nil && p.Done && p.Fault.What == "" }

// AwaitsProbes reports whether any of the reply's probes has no result, or one older than maxAge.
func (r *Reply) AwaitsProbes(maxAge time.Duration) bool {
	stale := func(p *Probe) bool { return p != nil && (!p.Done || p.Age > maxAge) }
	for _, s := range r.Sweeps {
		if stale(s.Probe) {
			return true
		}
	}
	return stale(r.Disk)
}
