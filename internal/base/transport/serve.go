package transport

import (
	"context"
	"errors"
	"net"
	"sync"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/wait"
)

const (
	minBackoff = 10 * time.Millisecond
	maxBackoff = 250 * time.Millisecond
)

// Serve runs handle for each connection to l, each in its own goroutine. When ctx
// ends it closes l, and returns once every handle has. A connection that has not
// proved a role to Accept may be closed to make way for another.
func Serve(ctx context.Context, l net.Listener, handle func(net.Conn)) {
	defer context.AfterFunc(ctx, func() { l.Close() })()
	var handlers sync.WaitGroup
	defer handlers.Wait()
	limited := newLimitListener(l)
	for {
		raw, err := limited.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			// The likeliest cause is a lack of file descriptors, which is temporary.
			time.Sleep(maxBackoff)
			continue
		}
		handlers.Go(func() { handle(raw) })
	}
}

// Redial calls connect again and again until ctx ends. connect dials, and uses
// the connection for as long as it lasts. The pause grows while calls end quickly.
func Redial(ctx context.Context, connect func()) {
	backoff := minBackoff
	for ctx.Err() == nil {
		began := time.Now()
		connect()
		if time.Since(began) > maxBackoff {
			backoff = minBackoff
		}
		_ = wait.Sleep(ctx, backoff) // the loop's condition checks ctx
		backoff = min(2*backoff, maxBackoff)
	}
}

// Pump hands each batch of messages to deliver until the connection or ctx ends,
// and returns why. The batch is valid only during the call. The connection is
// closed on return.
func (c *Conn[M]) Pump(ctx context.Context, deliver func([]M)) error {
	defer context.AfterFunc(ctx, c.Close)()
	var batch []M
	for {
		var err error
		batch, err = c.Receive(batch[:0])
		if len(batch) > 0 {
			deliver(batch)
			clear(batch)
		}
		if err != nil {
			return err
		}
	}
}
