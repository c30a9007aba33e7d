// Package status asks a cluster's nodes how they are, and judges whether the
// cluster can commit.
package status

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"syscall"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/base/transport"
	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	// patience bounds the wait for a node that is frozen or cut off.
	patience     = 2 * time.Second
	pollInterval = 50 * time.Millisecond
	// maxAsked is far more addresses than a file and a few epochs hold.
	maxAsked = 64
)

// The reasons given for a node that is not running, and for one that refuses the credential.
const (
	NotListening = "connection refused"
	WrongToken   = "it does not accept this token; is the token another cluster's?"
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
	Asked, Replied time.Time
}

// Ask asks all of the file's nodes at once, and the members that they name.
func Ask(ctx context.Context, f *config.File) Report { return SurveyNodes(ctx, f, f.Nodes).Report(f) }

// AskOnly asks the given nodes and no others.
func AskOnly(ctx context.Context, f *config.File, nodes []config.Node) Report {
	return canvass(ctx, f, nodes, len(nodes)).Report(f)
}

// SurveyNodes asks the given nodes with f's credentials, and the members that they name.
func SurveyNodes(ctx context.Context, f *config.File, nodes []config.Node) Survey {
	return canvass(ctx, f, nodes, maxAsked)
}

// Inquire is Canvass of the file's nodes, with a question for each. A node may reply
// in the middle of a round, but its Status follows that round's sync. So what an Answer
// without an error says is durable.
func Inquire(ctx context.Context, f *config.File, question wire.Aside) Survey {
	return canvass(ctx, f, f.Nodes, maxAsked, question)
}

func canvass(ctx context.Context, f *config.File, nodes []config.Node, most int, questions ...wire.Message) Survey {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	var answers []*Answer
	answered := make(chan *Answer)
	ask := func(n config.Node) {
		if n.Address == "" || len(answers) == most || slices.ContainsFunc(answers, func(a *Answer) bool { return a.At.Address == n.Address }) {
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
	for i := 0; i < len(answers); i++ {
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

// firstListing is how long nodes that have just started get to reach their resources.
const firstListing = time.Second

// Wait asks until the cluster can commit, the limit has passed or ctx ends, and
// returns the last report. It asks at least once.
func Wait(ctx context.Context, f *config.File, limit time.Duration) Report {
	deadline := time.Now().Add(limit)
	for {
		report := Ask(ctx, f)
		if soon := time.Now().Add(firstListing); report.CanCommit && soon.Before(deadline) {
			deadline = soon
		}
		unreached := slices.ContainsFunc(report.Resources, Resource.Unreached)
		if report.CanCommit && !unreached || !time.Now().Before(deadline) {
			return report
		}
		select {
		case <-time.After(pollInterval):
		case <-ctx.Done():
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
			a.Reply, a.Replied = reply.Body, time.Now()
		}
		a.Status, ok = m.(wire.Status)
		return ok
	})
	if err != nil {
		a.Err = explain(ctx, err)
	}
}

// Exchange sends a node one request, and shows what it sends to answers until that
// returns true.
func Exchange(
	ctx context.Context, address string, id credential.Identity, hello wire.Hello, request wire.Message, answers func(wire.Message) bool,
) (wire.Welcome, error) {
	return converse(ctx, address, id, hello, func(conn *transport.Conn[wire.Message]) { conn.Send(request) }, answers)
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
		if answered = answered || slices.ContainsFunc(batch, answers); answered {
			hangUp()
		}
	})
	if answered {
		return welcome, nil
	}
	return welcome, err
}

// explain words the common failures for an operator.
func explain(ctx context.Context, err error) error {
	switch {
	case errors.Is(err, syscall.ECONNREFUSED):
		return errors.New(NotListening)
	case errors.Is(err, transport.ErrCredential):
		return errors.New(WrongToken)
	case errors.Is(ctx.Err(), context.Canceled):
		return errors.New("interrupted before it answered")
	case ctx.Err() != nil, errors.Is(err, context.DeadlineExceeded):
		return fmt.Errorf("no answer within %v", patience)
	default:
		return err
	}
}
