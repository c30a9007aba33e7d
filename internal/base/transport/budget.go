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

var errOverBudget = fmt.Errorf("peers have left over %d MiB unread in all, and this one for the longest", maxAllQueued>>20)

// A bufferBudget is the memory that connections share. A dialed connection has its own.
type bufferBudget struct {
	conns   int // under the door's lock
	reading *semaphore.Weighted
	queued  atomic.Int64

	mu       sync.Mutex
	accounts map[*budgetAccount]bool
}

// A budgetAccount is a connection, as its room sees it.
type budgetAccount struct {
	auth       *authState
	evict      func(error) error
	queued     atomic.Int64
	writeBegan atomic.Int64 // when the write under way began, in time since epoch; else 0
}

var clockBase = time.Now()

func newBufferBudget() *bufferBudget {
	return &bufferBudget{reading: semaphore.NewWeighted(maxAllReading), accounts: map[*budgetAccount]bool{}}
}

func (r *bufferBudget) add(t *budgetAccount) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.accounts[t] = true
}

func (r *bufferBudget) remove(t *budgetAccount) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.accounts, t)
}

// charge records the sizes of a tenant's buffers, and reports whether the room
// has become too full. The caller holds the connection's lock.
func (r *bufferBudget) charge(t *budgetAccount, sizes ...int) bool {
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

// evictSlowest closes connections until the rest fit. It takes those whose peers have not
// read for the longest, so a peer that keeps up never pays for one that does not.
func (r *bufferBudget) evictSlowest() {
	for r.queued.Load() > maxAllQueued {
		t := r.slowest()
		if t == nil {
			return
		}
		_ = t.evict(errOverBudget) // its Receive reports it
	}
}

func (r *bufferBudget) slowest() (slowest *budgetAccount) {
	r.mu.Lock()
	defer r.mu.Unlock()
	var earliest uint64
	for t := range r.accounts {
		began := uint64(t.writeBegan.Load() - 1) // one that is not writing comes last
		if t.queued.Load() > 0 && (slowest == nil || began < earliest) {
			slowest, earliest = t, began
		}
	}
	return slowest
}
