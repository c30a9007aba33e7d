package wrongport

import (
	"context"
	"errors"
	"fmt"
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
		err := Probe(probe, g.Address, g.Want)
		if errors.As(err, new(*Error)) {
			endCall()
		}
		found <- err
	}()

	err := connect(call)
	if err == nil || g.Answered(err) {
		g.confirmed.Store(true)
		endProbe()
	}
	endCall()
	switch why := <-found; {
	case g.confirmed.Load():
		return err
	case errors.As(why, new(*Error)):
		return fmt.Errorf("the URL leads to %s, and %w; correct its port or its scheme", g.Address, why)
	case errors.Is(why, ErrSilent):
		// The driver's error is only quoted, or its timeout would pass for the caller's own.
		return fmt.Errorf("the URL leads to %s, and %w; is that %s? (%s)", g.Address, why, g.Want, err.Error())
	default:
		return err
	}
}
