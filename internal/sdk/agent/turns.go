package agent

import (
	"container/list"
	"context"
	"fmt"
	"time"
)

// Past the nodes' capacity, more votes in flight only make each wait longer, until all are late
// and are sent again, and nothing commits. So callers take turns, in the order in which they
// came, and they wait before they prepare: a prepared branch that waits holds its locks durably.

const (
	// window bounds the transactions that have had their turn and have no outcome yet.
	window = 1024
	// maxQueued bounds the callers that wait for a turn. Any more are refused.
	maxQueued = 1 << 18
	// turnLasts is how long a caller that is preparing counts against the window. It may be
	// waiting for a lock of somebody in the queue, so it must not count for good.
	turnLasts = 100 * time.Millisecond
)

// turns is guarded by the Agent's lock.
type turns struct {
	preparing int // had their turn since resetAt was set, and have not voted
	resetAt   time.Duration
	voting    int       // wait for the outcome of a roster that they have proposed
	queue     list.List // of chan struct{}, each closed at its caller's turn
}

func (t *turns) full() bool { return t.preparing+t.voting >= window }

// admit gives turns to the first in the queue, while there is room or if all must go.
func (t *turns) admit(all bool) {
	for t.queue.Len() > 0 && (all || !t.full()) {
		close(t.queue.Remove(t.queue.Front()).(chan struct{}))
		t.preparing++
	}
}

// prepared notes that a caller has voted, or will not.
func (t *turns) prepared() { t.preparing = max(t.preparing-1, 0) }

// tick ends the turns that have lasted too long. Without a majority the queue would not move,
// so then everybody leaves it, to find that out.
func (t *turns) tick(now time.Duration, canCommit bool) {
	if now >= t.resetAt {
		t.preparing, t.resetAt = 0, now+turnLasts
	}
	t.admit(!canCommit)
}

// AwaitTurn returns nil when the caller may prepare: its turn has come, and a majority is
// reachable or becomes so within the timeout.
func (a *Agent) AwaitTurn(ctx context.Context, timeout time.Duration) error {
	if err := a.queueUp(ctx); err != nil {
		return err
	}
	return a.AwaitMajority(ctx, timeout)
}

func (a *Agent) queueUp(ctx context.Context) error {
	t := &a.turns
	a.mu.Lock()
	ahead := t.queue.Len()
	switch {
	case ahead == 0 && !t.full():
		t.preparing++
		a.mu.Unlock()
		return nil
	case ahead >= maxQueued:
		a.mu.Unlock()
		return fmt.Errorf("%w: %d transactions of this client wait for their turn to commit", ErrUnavailable, ahead)
	}
	turn := make(chan struct{})
	place := t.queue.PushBack(turn)
	a.flush() // so that the clock runs
	a.mu.Unlock()

	select {
	case <-turn:
		return nil
	case <-ctx.Done():
	case <-a.life.Done():
	}
	a.mu.Lock()
	t.queue.Remove(place) // it does nothing if the turn has just come
	a.mu.Unlock()
	return fmt.Errorf("%w, while it waited behind %d others for the nodes to take its votes", a.Interrupted(ctx), ahead)
}
