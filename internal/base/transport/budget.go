package transport

import (
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"
)

// What the connections of one role at one listener may hold together, in buffers
// that are larger than bufferSize.
const (
	maxAllQueued  = 16 << 20
	maxAllReading = 8 << 20
)

var errCrowded = fmt.Errorf("peers have left over %d MiB unread in all, and this one for the longest", maxAllQueued>>20)

// A room is the memory that connections share. A dialed connection has its own.
type room struct {
	seated  int // under the door's lock
	reading *semaphore.Weighted
	queued  atomic.Int64

	mu      sync.Mutex
	tenants map[*tenant]bool
}

// A tenant is a connection, as its room sees it.
type tenant struct {
	pact    *pact
	evict   func(error) error
	queued  atomic.Int64
	writing atomic.Int64 // when the write under way began, in time since epoch; else 0
}

var epoch = time.Now()

func newRoom() *room {
	return &room{reading: semaphore.NewWeighted(maxAllReading), tenants: map[*tenant]bool{}}
}

func (r *room) enter(t *tenant) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.tenants[t] = true
}

func (r *room) leave(t *tenant) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.tenants, t)
}

// charge records the sizes of a tenant's buffers, and reports whether the room
// has become too full. The caller holds the connection's lock.
func (r *room) charge(t *tenant, sizes ...int) bool {
	var total int64
	for _, size := range sizes {
		if size > bufferSize {
			total += int64(size)
		}
	}
	change := total - t.queued.Load()
	if change == 0 {
		return false
	}
	t.queued.Store(total)
	return r.queued.Add(change) > maxAllQueued
}

// shed closes connections until the rest fit. It takes those whose peers have not
// read for the longest, so a peer that keeps up never pays for one that does not.
func (r *room) shed() {
	for r.queued.Load() > maxAllQueued {
		t := r.slowest()
		if t == nil {
			return
		}
		_ = t.evict(errCrowded) // its Receive reports it
	}
}

func (r *room) slowest() (slowest *tenant) {
	r.mu.Lock()
	defer r.mu.Unlock()
	var earliest uint64
	for t := range r.tenants {
		began := uint64(t.writing.Load() - 1) // one that is not writing comes last
		if t.queued.Load() > 0 && (slowest == nil || began < earliest) {
			slowest, earliest = t, began
		}
	}
	return slowest
}
