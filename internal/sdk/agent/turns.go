package agent

import (
	"cmp"
	"container/list"
	"context"
	"fmt"
	"time"
)

// Past the nodes' capacity, more votes in flight only make each wait longer, until all are late
// and are sent again, and nothing commits. So callers take turns, in the order in which they
// came, and they wait before they prepare: a prepared branch that waits holds its locks durably.

const (
	// The window bounds the transactions that have had their turn and have no outcome yet. It
	// starts at the least, and follows the nodes' answers, so that many clients together stay
	// within the nodes' capacity too.
	leastWindow = 64
	mostWindow  = 1024
	// An answer has queued if it took this much longer than twice the quickest. One sync may be
	// under way when a vote arrives, so up to twice the quickest is no sign of a queue.
	shortQueue = 50 * time.Millisecond
	longQueue  = 150 * time.Millisecond
	// maxQueued bounds the callers that wait for a turn. Any more are refused.
	maxQueued = 1 << 18
	// turnLasts is how long a caller that is preparing counts against the window. It may be
	// waiting for a lock of somebody in the queue, so it must not count for good.
	turnLasts = 100 * time.Millisecond
	// queueOutlasts is how long a caller in the queue waits for a majority that is out of reach.
	queueOutlasts = time.Second
)

// A queued caller waits for its turn.
type queued struct {
	since  time.Duration
	answer chan error // gets nil at its turn, or why none will come
}

// turns is guarded by the Agent's lock.
type turns struct {
	preparing int // had their turn since resetAt was set, and have not voted
	resetAt   time.Duration
	voting    int       // wait for the outcome of a roster that they have proposed
	queue     list.List // of queued

	noMajority bool
	lostAt     time.Duration // when noMajority was set

	window   int
	quickest time.Duration // the least that a vote has ever taken
	answered int           // the votes since resetAt was set
	took     time.Duration // the sum of their times
}

// full reports whether the next caller must wait.
func (t *turns) full() bool { return t.noMajority || t.preparing+t.voting >= t.window }

// voted notes that a vote's wait has ended.
func (t *turns) voted(took time.Duration) {
	t.voting--
	t.answered++
	t.took += took
	t.quickest = min(cmp.Or(t.quickest, took), took)
}

// resize doubles a window that holds callers back while votes are answered promptly, and halves
// one in which they queue.
func (t *turns) resize() {
	delay := t.took/time.Duration(max(t.answered, 1)) - 2*t.quickest
	stalled := t.noMajority || (t.answered == 0 && t.voting > 0)
	switch {
	case delay > longQueue:
		t.window = max(t.window/2, leastWindow)
	case delay < shortQueue && !stalled && t.queue.Len() > 0:
		t.window = min(t.window*2, mostWindow)
	}
	t.answered, t.took = 0, 0
}

// admit gives turns to the first in the queue, while there is room.
func (t *turns) admit() {
	for t.queue.Len() > 0 && !t.full() {
		t.answerFirst(nil)
		t.preparing++
	}
}

func (t *turns) answerFirst(refusal error) {
	t.queue.Remove(t.queue.Front()).(queued).answer <- refusal
}

// prepared notes that a caller has voted, or will not.
func (t *turns) prepared() { t.preparing = max(t.preparing-1, 0) }

// tick ends the turns that have lasted too long. unavailable is why no majority is reachable, or nil.
//
// The queue stands still through a short outage. If its callers had turns, they would all vote
// when the majority is back, and so cause the next outage.
func (t *turns) tick(now time.Duration, unavailable error) {
	if !t.noMajority {
		t.lostAt = now
	}
	t.noMajority = unavailable != nil
	if now >= t.resetAt {
		t.resize()
		t.preparing, t.resetAt = 0, now+turnLasts
	}
	for t.noMajority && t.queue.Len() > 0 && now-max(t.lostAt, t.queue.Front().Value.(queued).since) >= queueOutlasts {
		t.answerFirst(unavailable)
	}
	t.admit()
}

// AwaitTurn returns nil when the caller may prepare: its turn has come, and a majority is
// reachable or becomes so within the timeout. Commit or GiveUpTurn must follow.
func (a *Agent) AwaitTurn(ctx context.Context, timeout time.Duration) error {
	if err := a.queueUp(ctx); err != nil {
		return err
	}
	err := a.AwaitMajority(ctx, timeout)
	if err != nil {
		a.GiveUpTurn()
	}
	return err
}

// GiveUpTurn passes on the turn of a caller that will not vote.
func (a *Agent) GiveUpTurn() {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.turns.prepared()
	a.turns.admit()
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
	turn := make(chan error, 1)
	place := t.queue.PushBack(queued{a.now(), turn})
	a.flush() // so that the clock runs
	a.mu.Unlock()

	select {
	case refusal := <-turn:
		return refusal
	case <-ctx.Done():
	case <-a.life.Done():
	}
	a.mu.Lock()
	if len(turn) == 0 {
		t.queue.Remove(place)
	} else if <-turn == nil { // it has just come
		t.prepared()
		t.admit()
	}
	a.mu.Unlock()
	return fmt.Errorf("%w, while it waited behind %d others for the nodes to take its votes", a.Interrupted(ctx), ahead)
}
