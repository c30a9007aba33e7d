// Package audit describes who has asked the nodes for something, from where and why. A node logs
// that as one line, and passes it on to the victim if a transaction aborts because of it.
//
// The notes here are out-of-band messages, so a peer of an earlier version ignores them. None of
// them decides anything.
package audit

import (
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"os"
	"os/user"
	"sync"

	"github.com/paxoscommit/paxoscommit/internal/base/textutil"
	"github.com/paxoscommit/paxoscommit/wire"
)

// An Event is the kind of an audit line, and the value of its attribute "audit".
type Event string

// The events.
const (
	Abort      Event = "abort"
	Resolve    Event = "resolve"
	Recovery   Event = "recovery"
	Membership Event = "membership"
	Rotation   Event = "rotation"
	Override   Event = "override"
	Salvage    Event = "salvage"
	Apps       Event = "app"
	Refusal    Event = "refusal"
)

// A Request says who has asked for something. It travels as JSON between versions, under the names
// of its fields.
type Request struct {
	// Who is the credential that was proved, and From the address that it came from. If a node has
	// acted unasked, Who is that node and From is empty.
	Who, From string
	// User and Reason are the asker's own word.
	User, Reason string
}

// Printable returns the request with its text bounded, and safe for a log or a terminal.
func (r Request) Printable() Request {
	return Request{textutil.Printable(r.Who), textutil.Printable(r.From), textutil.Printable(r.User), textutil.Printable(r.Reason)}
}

// Requested reports whether somebody has asked, as opposed to a node that has acted by itself.
func (r Request) Requested() bool { return r.From != "" }

// String tells a victim why its transaction was aborted.
func (r Request) String() string {
	if !r.Requested() {
		return r.Who + " took it over: " + r.Reason
	}
	text := fmt.Sprintf("the nodes took it over at the request of %s, from %s", r.Who, r.From)
	if r.User != "" {
		text += " (" + r.User + ")"
	}
	if r.Reason != "" {
		text += ": " + r.Reason
	}
	return text
}

// Log writes an event's line.
func (r Request) Log(log *slog.Logger, level slog.Level, event Event, message string, attrs ...any) {
	attrs = append(attrs, "audit", string(event), "who", r.Who, "from", r.From, "user", r.User, "reason", r.Reason)
	log.Log(context.Background(), level, message, attrs...)
}

// LocalUser returns USER@HOST for this process, as far as the system tells them.
var LocalUser = sync.OnceValue(func() string {
	name := fmt.Sprint("uid ", os.Getuid())
	if u, err := user.Current(); err == nil {
		name = u.Username
	}
	host, _ := os.Hostname() // without one, the name alone still says something
	return name + "@" + host
})

// The topics of the notes.
const (
	// TopicReason marks a Note that goes ahead of a request, on the same connection. A node believes
	// its Who and From only if it comes from a gateway, which asks on behalf of an HTTP caller.
	TopicReason = "reason"
	// TopicCause marks a Note that says why a recovery has begun, from a node to its peers and to
	// the transaction's applications.
	TopicCause = "cause"
	// TopicRotation marks a Note with which an operator announces a Step of a rotation.
	TopicRotation = "rotation"
)

// maxNote bounds an encoded Note. It is above the size of any whose Request is Printable.
const maxNote = 16 << 10

// A Note is a Request and what it is about.
type Note struct {
	Request
	Tx   wire.TxID `json:",omitzero"`
	Step string    `json:",omitempty"`
	// Handover says that the request is only the initiator's or a gateway's own, for help with a
	// transaction that it could not finish. It knows more of that cause than the note does.
	Handover bool `json:",omitempty"`
}

// Because returns the note with which this process gives its reason for a request.
func Because(reason string) Note { return Note{Request: Request{User: LocalUser(), Reason: reason}} }

// About returns the note for a request about a transaction.
func (n Note) About(id wire.TxID) Note {
	n.Tx = id
	return n
}

// Message returns the note under a topic.
func (n Note) Message(topic string) wire.Aside {
	n.Request = n.Printable()
	body, _ := json.Marshal(n) // it holds only numbers and strings, so this cannot fail
	return wire.Aside{Topic: topic, Body: body}
}

// Read returns the note in a message, with all of its text Printable, and whether there is one.
func Read(m wire.Aside) (n Note, ok bool) {
	if len(m.Body) > maxNote || json.Unmarshal(m.Body, &n) != nil {
		return Note{}, false
	}
	n.Request, n.Step = n.Printable(), textutil.Printable(n.Step)
	return n, true
}
