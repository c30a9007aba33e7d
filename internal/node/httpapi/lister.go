package httpapi

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/rm"
)

// A lister shares a resource's listings among requests. One runs at a time, and
// serves only those who asked before it began.
type lister struct {
	rm.Resource
	life   context.Context
	rounds sync.WaitGroup // the listings that may outlast those who asked for them

	mu      sync.Mutex
	next    *round // nil if nobody waits for another
	running bool
}

// A round is one listing, and all the requests that wait for it.
type round struct {
	done    chan struct{}
	listing rm.Listing
	err     error
}

// fresh returns a listing that began after the call did.
func (l *lister) fresh(ctx context.Context) (rm.Listing, error) {
	l.mu.Lock()
	if !l.running {
		l.running = true
		l.mu.Unlock()
		return l.alone(ctx)
	}
	if l.next == nil {
		l.next = &round{done: make(chan struct{})}
	}
	r := l.next
	l.mu.Unlock()
	select {
	case <-r.done:
		return r.listing, r.err
	case <-ctx.Done():
		return rm.Listing{}, unanswered(ctx)
	}
}

// cancelGrace lets a listing that is no longer wanted end by itself, since interrupting it costs
// the resource's connections.
const cancelGrace = 100 * time.Millisecond

// alone makes a listing that nobody else waits for, on the caller's goroutine.
func (l *lister) alone(ctx context.Context) (rm.Listing, error) {
	call, cancel := context.WithCancel(l.life)
	defer cancel()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(cancelGrace, cancel) })()
	listing, err := l.List(call)
	if r := l.takeNext(); r != nil {
		l.rounds.Go(func() { l.run(r) })
	}
	if err != nil && call.Err() != nil && ctx.Err() != nil {
		err = unanswered(ctx)
	}
	return listing, err
}

func unanswered(ctx context.Context) error { return fmt.Errorf("it has not answered: %w", ctx.Err()) }

// takeNext returns the round that is due. If there is none, the lister has stopped running.
func (l *lister) takeNext() *round {
	l.mu.Lock()
	defer l.mu.Unlock()
	r := l.next
	l.next, l.running = nil, r != nil
	return r
}

func (l *lister) run(r *round) {
	for ; r != nil; r = l.takeNext() {
		ctx, cancel := context.WithTimeout(l.life, limit.ResourceCall)
		r.listing, r.err = l.List(ctx)
		cancel()
		close(r.done)
	}
}
