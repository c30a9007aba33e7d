// Package status asks a cluster's nodes how they are, and judges whether the
// cluster can commit.
//
// A Survey holds the raw answers, and the membership that they show. A Report is the summary
// of a Survey that operators see. Exchange sends any one request to one node, for the other
// tools.
package status

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/audit"
	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/base/transport"
	"github.com/paxoscommit/paxoscommit/internal/base/wait"
	"github.com/paxoscommit/paxoscommit/internal/ops/nodeinfo"
	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	// answerTimeout bounds the wait for a node that is frozen or cut off.
	answerTimeout = 2 * time.Second
	pollInterval  = 50 * time.Millisecond
	// maxAsked is far more addresses than a file and a few epochs hold.
	maxAsked = 64
)

// The reasons given for a node that is not running, and for one that refuses the credential.
const (
	NotListening = "connection refused"
	WrongToken   = "it does not accept this token; is it another cluster's, or revoked?"
)

// An Answer is what the node at one address said, or why it did not.
type Answer struct {
	At      config.Node
	Welcome wire.Welcome
	Status  wire.Status
	Err     error

	// Reply answers Inquire's question, unless the node ignores its topic. The node made
	// it between Asked and Replied.
	Reply          []byte
	Info           *nodeinfo.Reply // Reply decoded, if it answers a nodeinfo.Question
	Asked, Replied time.Time
}

// Ask asks all of the file's nodes at once, and the members that they name. It has them probe
// nothing, so the report may miss a reason why the cluster cannot commit. Wait's does not.
func Ask(ctx context.Context, f *config.File) Report { return SurveyNodes(ctx, f, f.Nodes).Report(f) }

// AskOnly asks the given nodes and no others.
func AskOnly(ctx context.Context, f *config.File, nodes []config.Node) Report {
	return survey(ctx, f, nodes, len(nodes)).Report(f)
}

// SurveyNodes asks the given nodes with f's credentials, and the members that they name.
func SurveyNodes(ctx context.Context, f *config.File, nodes []config.Node) Survey {
	return survey(ctx, f, nodes, maxAsked)
}

// Inquire surveys the file's nodes, and also sends each a question. A node may reply in the
// middle of a round, but its Status follows that round's sync. So what an Answer without an
// error says is durable.
func Inquire(ctx context.Context, f *config.File, question ...wire.Message) Survey {
	return survey(ctx, f, f.Nodes, maxAsked, question...)
}

// survey asks the nodes at once, and then any member that an answer names. It tries no more
// than maxAddresses.
func survey(ctx context.Context, f *config.File, nodes []config.Node, maxAddresses int, questions ...wire.Message) Survey {
	ctx, cancel := context.WithTimeout(ctx, answerTimeout)
	defer cancel()
	var answers []*Answer
	answered := make(chan *Answer)
	ask := func(n config.Node) {
		if n.Address == "" || len(answers) == maxAddresses || slices.ContainsFunc(answers, func(a *Answer) bool { return a.At.Address == n.Address }) {
			return
		}
		a := &Answer{At: n}
		answers = append(answers, a)
		go func() {
			a.ask(ctx, f.Keys.Tool(), questions)
			answered <- a
		}()
	}
	for _, n := range nodes {
		ask(n)
	}
	for i := 0; i < len(answers); i++ { // ask adds to answers meanwhile
		for _, n := range (<-answered).Welcome.Membership.Nodes {
			ask(Entry(n))
		}
	}
	return newSurvey(answers)
}

// Entry returns the addresses that a member joined with. A founder has none.
func Entry(n wire.Node) config.Node {
	return config.Node{Name: n.Name, Address: n.Address, Gossip: n.Gossip, HTTP: n.HTTP}
}

const (
	// firstListing is how long nodes that have just started get to reach their resources.
	firstListing = time.Second
	// MistakeGrace is how long a mistake must last to end a wait. It lets the nodes take up
	// credentials that have just been copied to them, and dial each other again.
	MistakeGrace = 3 * credential.RereadEvery
)

// Wait asks until the cluster can commit, the limit has passed or ctx ends, and
// returns the last report. It asks at least once, and gives up early on a report that stays Misconfigured.
func Wait(ctx context.Context, f *config.File, limit time.Duration) Report {
	deadline := time.Now().Add(limit)
	var mistake MistakeTimer
	for {
		report := Probe(ctx, f, nodeinfo.Question{}, nodeinfo.ProbePause).Report(f)
		// Once the cluster can commit, a resource that is out of order delays the report only briefly.
		if soon := time.Now().Add(firstListing); report.CanCommit && soon.Before(deadline) {
			deadline = soon
		}
		outOfOrder := func(r Resource) bool { return r.Unreached() || r.Blocked() }
		healthy := report.CanCommit && !slices.ContainsFunc(report.Resources, outOfOrder)
		if healthy || mistake.Lasts(report.Misconfigured) || !time.Now().Before(deadline) {
			return report
		}
		if wait.Sleep(ctx, pollInterval) != nil {
			return report
		}
	}
}

func (a *Answer) ask(ctx context.Context, id credential.Identity, questions []wire.Message) {
	var err error
	send := func(conn *transport.Conn[wire.Message]) {
		a.Asked = time.Now()
		for _, q := range questions {
			conn.Queue(q)
		}
		conn.Send(wire.StatusRequest{})
	}
	a.Welcome, err = converse(ctx, a.At.Address, id, wire.Hello{}, send, func(m wire.Message) (ok bool) {
		if reply, ok := m.(wire.Aside); ok {
			a.Reply, a.Info = reply.Body, decode(reply)
			a.Replied = time.Now()
		}
		a.Status, ok = m.(wire.Status)
		return ok
	})
	if err != nil {
		a.Err, a.Info = explain(ctx, err), nil
	}
}

// Exchange sends a node one request. It then passes each message from the node to answers,
// until that returns true.
func Exchange(
	ctx context.Context, address string, id credential.Identity, hello wire.Hello, request wire.Message, answers func(wire.Message) bool,
) (wire.Welcome, error) {
	return converse(ctx, address, id, hello, func(conn *transport.Conn[wire.Message]) { conn.Send(request) }, answers)
}

// ExchangeBecause is Exchange for a request that the node logs, with the reason for it.
func ExchangeBecause(
	ctx context.Context, address string, id credential.Identity, hello wire.Hello, why audit.Note, request wire.Message, answers func(wire.Message) bool,
) (wire.Welcome, error) {
	send := func(conn *transport.Conn[wire.Message]) {
		conn.Queue(why.Message(audit.TopicReason))
		conn.Send(request)
	}
	return converse(ctx, address, id, hello, send, answers)
}

func converse(
	ctx context.Context, address string, id credential.Identity, hello wire.Hello, send func(*transport.Conn[wire.Message]), answers func(wire.Message) bool,
) (wire.Welcome, error) {
	conn, first, err := transport.Cluster.Dial(ctx, address, id, hello)
	if err != nil {
		return wire.Welcome{}, err
	}
	ctx, hangUp := context.WithCancel(ctx)
	defer hangUp()
	defer conn.Close()
	welcome, ok := first.(wire.Welcome)
	if !ok {
		return welcome, fmt.Errorf("it answered with %T, not a welcome", first)
	}
	send(conn)
	answered := false
	err = conn.Pump(ctx, func(batch []wire.Message) {
		answered = answered || slices.ContainsFunc(batch, answers)
		if answered {
			hangUp()
		}
	})
	if answered {
		return welcome, nil
	}
	return welcome, err
}

// explain puts the common failures in an operator's words.
func explain(ctx context.Context, err error) error {
	switch {
	case errors.Is(err, syscall.ECONNREFUSED):
		return errors.New(NotListening)
	case errors.Is(err, transport.ErrCredential):
		return mistake{errors.New(WrongToken)}
	case transport.Misconfigured(err):
		return mistake{transport.WithoutAddress(err)}
	case strings.Contains(err.Error(), nodeinfo.OnlyJoins): // the handshake carries only a refusal's text
		return errors.New(nodeinfo.OnlyJoins)
	case errors.Is(ctx.Err(), context.Canceled):
		return errors.New("interrupted before it answered")
	case ctx.Err() != nil, errors.Is(err, context.DeadlineExceeded):
		return fmt.Errorf("no answer within %v", answerTimeout)
	default:
		return transport.WithoutAddress(err)
	}
}
