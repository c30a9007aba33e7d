package webhook

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	maxOpen = 1 << 14
	// maxEnded is how many ended branches are remembered, to turn away late calls.
	maxEnded = 1 << 14
)

var (
	errUnknown    = errors.New("the service has no such branch: its first call never came, or a restart has lost its work")
	errTimeout    = errors.New("the branch's timeout has passed")
	errRolledBack = errors.New("the branch has been rolled back")
	errPrepared   = errors.New("the branch was prepared earlier")
	errClosed     = errors.New("the service is shutting down")
	errFull       = fmt.Errorf("the service has reached its limit of %d open branches", maxOpen)
)

// branches holds a Server's unprepared branches. Its zero value is ready.
type branches struct {
	mu      sync.Mutex // where both are held, a branch's mutex is taken first
	working map[wire.XID]*branch
	ended   map[wire.XID]error // why each recently ended branch ended
	order   []wire.XID         // the keys of ended, oldest first
	closed  bool
}

// A branch is unprepared work at the service.
type branch struct {
	table    *branches
	xid      wire.XID
	deadline time.Time
	ctx      context.Context // ends with the branch, and says why
	cancel   context.CancelCauseFunc

	mu    sync.Mutex // held for each call, the prepare and the rollback
	work  rm.Work    // nil before the first call and after the end
	calls int
}

// find returns the branch, or why there is none.
func (t *branches) find(xid wire.XID) (*branch, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.findLocked(xid)
}

func (t *branches) findLocked(xid wire.XID) (*branch, error) {
	if b := t.working[xid]; b != nil {
		return b, nil
	}
	if why := t.ended[xid]; why != nil {
		return nil, why
	}
	return nil, errUnknown
}

func (t *branches) open(xid wire.XID, timeout time.Duration) (*branch, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	switch b, err := t.findLocked(xid); {
	case !errors.Is(err, errUnknown):
		return b, err
	case t.closed:
		return nil, errClosed
	case len(t.working) == maxOpen:
		return nil, errFull
	case t.working == nil:
		t.working = map[wire.XID]*branch{}
	}
	b := &branch{table: t, xid: xid, deadline: time.Now().Add(timeout)}
	b.ctx, b.cancel = context.WithCancelCause(context.Background())
	timer := time.AfterFunc(timeout, func() { b.drop(errTimeout) })
	context.AfterFunc(b.ctx, func() { timer.Stop() })
	t.working[xid] = b
	return b, nil
}

// drop rolls back the branch's unprepared work, and keeps it from getting any.
func (t *branches) drop(xid wire.XID, why error) {
	t.mu.Lock()
	b := t.working[xid]
	if b == nil {
		t.remember(xid, why)
	}
	t.mu.Unlock()
	if b != nil {
		b.drop(why)
	}
}

// remember keeps the first reason for a branch's end.
func (t *branches) remember(xid wire.XID, why error) {
	switch {
	case t.ended[xid] != nil:
		return
	case t.ended == nil:
		t.ended = map[wire.XID]error{}
	case len(t.order) == maxEnded:
		delete(t.ended, t.order[0])
		t.order = t.order[1:]
	}
	t.ended[xid] = why
	t.order = append(t.order, xid)
}

func (t *branches) close() {
	t.mu.Lock()
	t.closed = true
	working := slices.Collect(maps.Values(t.working))
	t.mu.Unlock()
	for _, b := range working {
		b.drop(errClosed)
	}
}

// drop ends the branch. It interrupts a call that is under way. If a prepare is under way, it
// waits for it, and does not undo it.
func (b *branch) drop(why error) {
	b.cancel(why)
	b.mu.Lock()
	defer b.mu.Unlock()
	b.end(why)
}

// end rolls back what work there is, and takes the branch off the table.
func (b *branch) end(why error) {
	b.cancel(why)
	if b.work != nil {
		ctx, cancel := context.WithTimeout(context.Background(), attemptTimeout)
		defer cancel()
		_ = b.work.Finish(ctx, wire.Aborted) // the database drops it at the deadline otherwise
		b.work = nil
	}
	b.table.mu.Lock()
	defer b.table.mu.Unlock()
	if b.table.working[b.xid] == b {
		delete(b.table.working, b.xid)
		b.table.remember(b.xid, context.Cause(b.ctx))
	}
}

// prepare leaves the branch to the database even after an error. It may be prepared
// all the same, and then only its transaction's outcome may end it.
func (b *branch) prepare() (wire.StoreID, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	work := b.work
	if b.ctx.Err() != nil || work == nil {
		b.end(errUnknown)
		return 0, context.Cause(b.ctx)
	}
	// Whoever asked may give up and ask again, so its context is not used.
	ctx, cancel := context.WithDeadline(context.Background(), b.deadline)
	defer cancel()
	err := work.Prepare(ctx)
	work.Release()
	b.work = nil
	b.end(cmp.Or(err, errPrepared))
	return work.Store(), err
}
