package httpapi

import (
	"context"
	"fmt"
	"sync"

	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/rm"
)

// A lister shares a resource's listings among requests. One runs at a time, and
// serves only those who asked before it began.
type lister struct {
	rm.Resource
	life context.Context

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
	if l.next == nil {
		l.next = &round{done: make(chan struct{})}
	}
	r := l.next
	if !l.running {
		l.running = true
		go l.run()
	}
	l.mu.Unlock()
	select {
	case <-r.done:
		return r.listing, r.err
	case <-ctx.Done():
		return rm.Listing{}, fmt.Errorf("it has not answered: %w", ctx.Err())
	}
}

func (l *lister) run() {
	for {
		l.mu.Lock()
		r := l.next
		l.next = nil
		l.running = r != nil
		l.mu.Unlock()
		if r == nil {
			return
		}
		ctx, cancel := context.WithTimeout(l.life, limit.ResourceCall)
		r.listing, r.err = l.List(ctx)
		cancel()
		close(r.done)
	}
}
