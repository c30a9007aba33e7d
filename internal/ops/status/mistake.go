package status

import (
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/ops/nodeinfo"
)

// This file tells the obstacles that only an operator can remove from those that pass, such as
// nodes that are still starting.

// A mistake is a reason for a node to be down that lies in somebody's configuration.
type mistake struct{ error }

func (m mistake) Unwrap() error { return m.error }

func isMistake(err error) bool { return errors.As(err, new(mistake)) }

// A MistakeTimer tells a mistake that lasts from one that shows only for a moment of a long wait.
type MistakeTimer struct{ since time.Time }

// Lasts takes whether a mistake shows now, and reports whether it has shown each time for MistakeGrace.
func (m *MistakeTimer) Lasts(shows bool) bool {
	if !shows {
		m.since = time.Time{}
		return false
	}
	if m.since.IsZero() {
		m.since = time.Now()
	}
	return time.Since(m.since) > MistakeGrace
}

// NoAddress is the reason given for a member that the file leaves out.
const NoAddress = "the file has no address for it"

// noSlots is a resource's reason for taking no transactions while PostgreSQL has its default settings.
const noSlots = "max_prepared_transactions is 0"

// Misconfigured reports whether no majority could be reached even with every node running.
func (s Survey) Misconfigured() bool {
	nodes, mistaken := len(s.Members.Nodes), 0
	for _, m := range s.Members.Nodes {
		if _, err := s.Find(m); isMistake(err) {
			mistaken++
		}
	}
	if nodes > 0 {
		return 2*mistaken >= nodes
	}
	for _, a := range s.Answers {
		if isMistake(a.Err) {
			mistaken++
		}
	}
	return 2*mistaken > len(s.Answers) || s.cannotForm()
}

// cannotForm reports whether every node runs without a cluster, and one names a mistake as the
// cause. While any node has yet to start or to be found, it may still be the one that connects the others.
func (s Survey) cannotForm() bool {
	says := func(a *Answer, text string) bool { return a.Err != nil && strings.Contains(a.Err.Error(), text) }
	absent := func(a *Answer) bool {
		return says(a, nodeinfo.WaitsFor) || (!says(a, nodeinfo.NotFormed) && !says(a, nodeinfo.OnlyJoins))
	}
	blocked := func(a *Answer) bool { return says(a, nodeinfo.Mistaken) || says(a, nodeinfo.OnlyJoins) }
	return !slices.ContainsFunc(s.Answers, absent) && slices.ContainsFunc(s.Answers, blocked)
}

// noResourceIsSetUp reports whether every resource needs another setting to take a transaction.
func (r Report) noResourceIsSetUp() bool {
	return r.Obstacle == NoResource && !slices.ContainsFunc(r.Resources, func(r Resource) bool { return r.Reason != noSlots })
}
