package httpapi

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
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
		l.next, l.running = nil, r != nil
		l.mu.Unlock()
		if r == nil {
			return
		}
		ctx, cancel := context.WithTimeout(l.life, resourcePatience)
		r.listing, r.err = l.List(ctx)
		cancel()
		close(r.done)
	}
}

// holds reports whether the given store holds a branch prepared now. It fails unless
// that very store has shown it one way or the other.
func (l *lister) holds(ctx context.Context, store wire.StoreID, xid wire.XID) (bool, error) {
	listing, err := l.fresh(ctx)
	switch {
	case err != nil:
		return false, err
	case listing.Store != store:
		return false, fmt.Errorf("this node's URL for it leads to store %v, and the transaction began in store %v", listing.Store, store)
	case slices.Contains(listing.Branches, xid):
		return true, nil
	case !listing.Complete:
		return false, errors.New("it holds more prepared branches than it can list")
	default:
		return false, nil
	}
}
