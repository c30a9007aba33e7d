package wrongport

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/wait"
)

// slowConnect is longer than a healthy server usually takes to let a client in.
const slowConnect = 300 * time.Millisecond

// A Guard explains why a database's driver cannot connect. Drivers wait in silence on a port of
// another kind, or report a garbled answer. It is safe for concurrent use.
type Guard struct {
	Address string // HOST:PORT; if it is empty, nothing is probed
	Want    Kind
	// Answered reports whether an error is the server's own, which proves its kind.
	Answered func(error) bool

	confirmed atomic.Bool // the right kind has answered, so the address is no mistake

	probing sync.Mutex
	probed  time.Time // when the last probe ended
	found   error     // and its result
}

// Connect calls connect, and probes the address if that fails or is slow. It cuts the call
// short only if another kind of server answers there.
func (g *Guard) Connect(ctx context.Context, connect func(context.Context) error) error {
	if g.Address == "" || g.confirmed.Load() {
		return connect(ctx)
	}
	call, endCall := context.WithCancel(ctx)
	defer endCall()
	probe, endProbe := context.WithCancel(ctx)
	defer endProbe()
	found := make(chan error, 1)
	go func() {
		_ = wait.Sleep(call, slowConnect) // a call that has failed ends the pause
		err := g.probe(probe)
		if errors.As(err, new(*Error)) {
			endCall()
		}
		found <- err
	}()

	err := connect(call)
	if err == nil || g.Answered(err) {
		g.confirmed.Store(true)
		return err
	}
	endCall()
	switch why := awaitProbe(ctx, found); {
	case errors.As(why, new(*Error)):
		return fmt.Errorf("the URL leads to %s, and %w; correct its port or its scheme", g.Address, why)
	case errors.Is(why, ErrSilent) && ctx.Err() != nil:
		return fmt.Errorf("the URL leads to %s, and %w; is that %s? (%w)", g.Address, why, g.Want, err)
	case errors.Is(why, ErrSilent):
		// The driver's error is only quoted, or its timeout would pass for the caller's own.
		return fmt.Errorf("the URL leads to %s, and %w; is that %s? (%s)", g.Address, why, g.Want, err.Error())
	default:
		return err
	}
}

// awaitProbe returns the probe's result, or nil if ctx ends before there is one.
func awaitProbe(ctx context.Context, found <-chan error) error {
	select {
	case why := <-found:
		return why
	case <-ctx.Done():
		if len(found) > 0 {
			return <-found
		}
		return nil
	}
}

// probe lets calls share a probe, and makes none after one has passed. A database logs each as a
// broken handshake, and MariaDB blocks a host that makes max_connect_errors of them in a row.
func (g *Guard) probe(ctx context.Context) error {
	g.probing.Lock()
	defer g.probing.Unlock()
	if g.confirmed.Load() {
		return nil
	}
	if time.Since(g.probed) < probeTimeout {
		return g.found
	}
	err := Probe(ctx, g.Address, g.Want)
	if ctx.Err() != nil {
		return nil // a probe that was cut short proves nothing
	}
	if err == nil {
		g.confirmed.Store(true)
	}
	g.probed, g.found = time.Now(), err
	return err
}
