// Package locknote encodes what applications and nodes tell each other about locks. The notes
// are out-of-band messages, so a peer of an earlier version ignores them. None of them decides
// an outcome: at most it makes somebody abort a transaction that has not voted.
package locknote

import (
	"encoding/json"

	"github.com/paxoscommit/paxoscommit/internal/core/locks"
	"github.com/paxoscommit/paxoscommit/wire"
)

// The topics of the notes.
const (
	// TopicReport marks a locks.Report, from an application to every node.
	TopicReport = "locks"
	// TopicDeadlock marks a locks.Deadlock, from a node to its peers and the victim's applications.
	TopicDeadlock = "deadlock"
	// TopicLooking marks the names of the resources that a node is looking at, for its peers.
	TopicLooking = "looking"
)

// Report returns the note for a report.
func Report(r locks.Report) wire.Aside { return encode(TopicReport, r) }

// Deadlock returns the note for a deadlock.
func Deadlock(d locks.Deadlock) wire.Aside { return encode(TopicDeadlock, d) }

// Looking returns the note for the resources that a node is looking at.
func Looking(resources []string) wire.Aside { return encode(TopicLooking, resources) }

func encode(topic string, v any) wire.Aside {
	body, _ := json.Marshal(v) // it holds only numbers and strings, so this cannot fail
	return wire.Aside{Topic: topic, Body: body}
}

// Decode reads a note's body, and reports whether it could.
func Decode[T locks.Report | locks.Deadlock | []string](m wire.Aside) (v T, ok bool) {
	err := json.Unmarshal(m.Body, &v)
	return v, err == nil
}
