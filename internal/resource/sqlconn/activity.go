package sqlconn

import (
	"context"
	"sync"
	"sync/atomic"
	"time"
)

// clockBase makes the monotonic clock fit in an atomic integer.
var clockBase = time.Now()

// An activity is the part of a Guard that other goroutines reach while a statement holds
// the guard's mutex, as one does for as long as it waits for a lock.
type activity struct {
	since atomic.Int64          // when the call in progress began, after clockBase; zero if there is none
	cause atomic.Pointer[error] // why the branch was interrupted
	// cancelling is held while the server is asked to cancel a call. That call does not return
	// until then, so the request cannot hit a later statement on the connection.
	cancelling sync.Mutex
	endContext context.CancelFunc // ends the latest statement's context; guarded by cancelling
	mayCancel  bool               // a request to cancel may still be on its way; guarded by cancelling
}

// Call runs f, which waits for the server and so may wait for a lock. The caller holds the
// guard's mutex. The calls that finish a prepared branch do not go through here, so nothing
// interrupts them.
func (g *Guard) Call(f func() error) error {
	g.activity.since.Store(int64(time.Since(clockBase)) | 1)
	defer func() {
		g.activity.cancelling.Lock()
		defer g.activity.cancelling.Unlock()
		g.activity.since.Store(0)
		g.Retired = g.Retired || g.activity.mayCancel
	}()
	return f()
}

// interruptible returns a context for one statement, which Interrupt can end.
func (g *Guard) interruptible(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	g.activity.cancelling.Lock()
	defer g.activity.cancelling.Unlock()
	g.activity.endContext = cancel
	return ctx, cancel
}

// Waited returns how long the call in progress has taken, or zero. It needs no lock.
func (g *Guard) Waited() time.Duration {
	since := g.activity.since.Load()
	if since == 0 {
		return 0
	}
	return time.Since(clockBase) - time.Duration(since)
}

// Interrupt makes the branch refuse all further work with the cause, and stops the call
// in progress. It needs no lock.
func (g *Guard) Interrupt(cause error) {
	g.activity.cause.CompareAndSwap(nil, &cause)
	g.activity.cancelling.Lock()
	defer g.activity.cancelling.Unlock()
	if g.activity.since.Load() == 0 || g.rules.Cancel() {
		return
	}
	g.activity.mayCancel = true
	if g.activity.endContext != nil {
		g.activity.endContext()
	}
}

// Interruption returns the cause that was given to Interrupt, or nil. It needs no lock.
func (g *Guard) Interruption() error {
	if cause := g.activity.cause.Load(); cause != nil {
		return *cause
	}
	return nil
}
