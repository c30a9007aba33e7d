package transport

import (
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"
)

// These bound what the connections of one role at one listener may hold together, for
// writing and for reading. Only buffers that are larger than bufferSize count.
const (
	maxAllQueued  = 16 << 20
	maxAllReading = 8 << 20
)

var errOverBudget = fmt.Errorf("peers have left over %d MiB unread in all, and this one for the longest", maxAllQueued>>20)

// A bufferBudget bounds the memory that a group of connections holds in large buffers.
// A listener has one for each role, and a dialed connection has one to itself.
//
// A reader waits until there is memory for its frame. A sender never waits, so when too
// much is queued, the connections with the slowest peers are closed.
type bufferBudget struct {
	conns   int                 // how many connections have the role; guarded by the listener's lock
	reading *semaphore.Weighted // the bytes of the large frames that are being read
	queued  atomic.Int64        // the sum of every account's queued

	mu       sync.Mutex
	accounts map[*budgetAccount]bool
}

// A budgetAccount is the part of a Conn that its budget needs. It is a type of its own
// so that a budget does not depend on the type of the messages.
type budgetAccount struct {
	auth   *authState
	evict  func(error) error // closes the connection for the given reason
	queued atomic.Int64      // the bytes in the connection's large write buffers
	// writeBegan is when the write under way began, in nanoseconds since clockBase. It is
	// zero between writes.
	writeBegan atomic.Int64
}

// clockBase lets a reading of the monotonic clock be kept in an atomic integer.
var clockBase = time.Now()

func newBufferBudget() *bufferBudget {
	return &bufferBudget{reading: semaphore.NewWeighted(maxAllReading), accounts: map[*budgetAccount]bool{}}
}

func (b *bufferBudget) add(a *budgetAccount) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.accounts[a] = true
}

func (b *bufferBudget) remove(a *budgetAccount) {
	b.mu.Lock()
	defer b.mu.Unlock()
	delete(b.accounts, a)
}

// charge records the sizes of a connection's write buffers. It reports whether they have
// changed and the budget is exceeded. The caller holds the connection's lock.
func (b *bufferBudget) charge(a *budgetAccount, sizes ...int) bool {
	var total int64
	for _, size := range sizes {
		if size > bufferSize {
			total += int64(size)
		}
	}
	change := total - a.queued.Load()
	if change == 0 {
		return false
	}
	a.queued.Store(total)
	return b.queued.Add(change) > maxAllQueued
}

// evictSlowest closes connections until the rest fit in the budget. It takes those whose
// peers have not read for the longest, so that a peer that keeps up is not disconnected
// because of one that does not.
func (b *bufferBudget) evictSlowest() {
	for b.queued.Load() > maxAllQueued {
		a := b.slowest()
		if a == nil {
			return
		}
		_ = a.evict(errOverBudget) // its Receive reports it
	}
}

// slowest returns the account whose write has been under way for the longest, of those
// that hold part of the budget. It returns nil if none holds any.
func (b *bufferBudget) slowest() (slowest *budgetAccount) {
	b.mu.Lock()
	defer b.mu.Unlock()
	var earliest uint64
	for a := range b.accounts {
		// Zero wraps round to the largest value, so a connection that is not writing
		// comes last.
		began := uint64(a.writeBegan.Load() - 1)
		if a.queued.Load() > 0 && (slowest == nil || began < earliest) {
			slowest, earliest = a, began
		}
	}
	return slowest
}
