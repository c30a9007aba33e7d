// Package status asks a cluster's nodes how they are, and judges whether the
// cluster can commit.
package status

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"syscall"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/config"
	"github.com/paxoscommit/paxoscommit/internal/credential"
	"github.com/paxoscommit/paxoscommit/internal/transport"
	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	// patience bounds the wait for a node that is frozen or cut off.
	patience     = 2 * time.Second
	pollInterval = 50 * time.Millisecond
)

// NotListening is the reason given for a node that is not running.
const NotListening = "connection refused"

// An answer is what one node said, or why it did not.
type answer struct {
	welcome wire.Welcome
	status  wire.Status
	err     error
}

// Ask asks all of the file's nodes at once.
func Ask(ctx context.Context, f *config.File) Report {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	answers := make([]answer, len(f.Nodes))
	var asking sync.WaitGroup
	for i, n := range f.Nodes {
		asking.Go(func() {
			a := &answers[i]
			if err := a.ask(ctx, n.Address, f.Keys.Tool()); err != nil {
				a.err = explain(ctx, err)
			}
		})
	}
	asking.Wait()
	report := judge(f.Nodes, answers)
	for i, n := range f.Nodes {
		report.Nodes[i].HTTP = f.URL(n)
	}
	return report
}

// Wait asks until the cluster can commit, the limit has passed or ctx ends, and
// returns the last report. It asks at least once.
func Wait(ctx context.Context, f *config.File, limit time.Duration) Report {
	deadline := time.Now().Add(limit)
	for {
		report := Ask(ctx, f)
		if report.CanCommit || !time.Now().Before(deadline) {
			return report
		}
		select {
		case <-time.After(pollInterval):
		case <-ctx.Done():
			return report
		}
	}
}

func (a *answer) ask(ctx context.Context, address string, id credential.Identity) error {
	conn, first, err := transport.Cluster.Dial(ctx, address, id, wire.Hello{})
	if err != nil {
		return err
	}
	ctx, hangUp := context.WithCancel(ctx)
	defer hangUp()
	defer conn.Close()
	var ok bool
	if a.welcome, ok = first.(wire.Welcome); !ok {
		return fmt.Errorf("it answered with %T, not a welcome", first)
	}
	conn.Send(wire.StatusRequest{})
	answered := false
	err = conn.Pump(ctx, func(batch []wire.Message) {
		for _, m := range batch {
			if s, ok := m.(wire.Status); ok {
				a.status, answered = s, true
				hangUp()
			}
		}
	})
	if answered {
		return nil
	}
	return err
}

// explain words the common failures for an operator.
func explain(ctx context.Context, err error) error {
	switch {
	case errors.Is(err, syscall.ECONNREFUSED):
		return errors.New(NotListening)
	case errors.Is(err, transport.ErrCredential):
		return errors.New("it does not accept this token; is the token another cluster's?")
	case errors.Is(ctx.Err(), context.Canceled):
		return errors.New("interrupted before it answered")
	case ctx.Err() != nil, errors.Is(err, context.DeadlineExceeded):
		return fmt.Errorf("no answer within %v", patience)
	default:
		return err
	}
}
