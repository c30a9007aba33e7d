package agent

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"
)

// fullAgent has a window that votes in flight have filled, and so many callers in its queue.
func fullAgent(ctx context.Context, callers int) (*Agent, []chan error) {
	a := &Agent{life: context.Background(), started: time.Now()}
	a.turns.window, a.turns.voting = leastWindow, leastWindow
	results := make([]chan error, callers)
	for i := range results {
		results[i] = make(chan error, 1)
		go func() { results[i] <- a.queueUp(ctx) }()
		synctest.Wait()
	}
	return a, results
}

func wantAdmitted(t *testing.T, results []chan error, want int) {
	t.Helper()
	synctest.Wait()
	for i, result := range results {
		if admitted := len(result) > 0; admitted != (i < want) {
			t.Fatalf("caller %d is admitted: %v; want only the first %d", i, admitted, want)
		}
	}
}

func TestCallersTakeTurnsInOrder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, results := fullAgent(t.Context(), 5)
		wantAdmitted(t, results, 0)
		a.turns.voting -= 2
		a.turns.tick(0, nil)
		wantAdmitted(t, results, 2)
		// Those two neither vote nor give up, as if they waited for the locks of the others.
		a.turns.tick(turnLasts/2, nil)
		wantAdmitted(t, results, 2)
		a.turns.tick(turnLasts, nil)
		wantAdmitted(t, results, 4)
	})
}

func TestTheQueueOutlastsOnlyAShortOutage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const back = queueOutlasts
		a, results := fullAgent(t.Context(), 5)
		a.turns.voting -= 2
		a.turns.tick(0, ErrUnavailable)
		a.turns.tick(back-1, ErrUnavailable)
		wantAdmitted(t, results, 0)
		a.turns.tick(back, nil)
		wantAdmitted(t, results, 2)

		a.turns.tick(back+1, ErrUnavailable)
		wantAdmitted(t, results, 2)
		time.Sleep(back + queueOutlasts)
		go func() { _ = a.queueUp(t.Context()) }() // it stays until the test ends
		synctest.Wait()
		if a.turns.tick(back+1+queueOutlasts, ErrUnavailable); a.turns.queue.Len() != 1 {
			t.Errorf("%d are left in the queue, want only the one that has just come", a.turns.queue.Len())
		}
		for i, result := range results {
			if err := <-result; errors.Is(err, ErrUnavailable) != (i >= 2) {
				t.Errorf("caller %d got %v", i, err)
			}
		}
	})
}

func TestAnOutageDoesNotWidenTheWindow(t *testing.T) {
	turns := turns{window: leastWindow}
	turns.queue.PushBack(queued{})
	for now := time.Duration(0); now < queueOutlasts; now += turnLasts {
		turns.tick(now, ErrUnavailable)
	}
	if turns.window != leastWindow {
		t.Fatalf("the window is %d", turns.window)
	}
}

func TestATurnThatComesTooLateIsPassedOn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, _ := fullAgent(t.Context(), 0)
		ctx, cancel := context.WithCancel(t.Context())
		results := []chan error{make(chan error, 1), make(chan error, 1)}
		for i, ctx := range []context.Context{ctx, t.Context()} {
			go func() { results[i] <- a.queueUp(ctx) }()
			synctest.Wait()
		}
		// The lock keeps the first in the queue, although its context has woken it.
		a.mu.Lock()
		cancel()
		a.turns.voting--
		a.turns.admit()
		a.mu.Unlock()
		if first, second := <-results[0], <-results[1]; first == nil || second != nil {
			t.Fatalf("the first got %v, and the second %v", first, second)
		}
	})
}

func TestACallerLeavesTheQueueWhenItsContextEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithCancel(t.Context())
		a, results := fullAgent(ctx, 1)
		cancel()
		if err := <-results[0]; !errors.Is(err, context.Canceled) || a.turns.queue.Len() > 0 {
			t.Fatalf("got %v, with %d in the queue", err, a.turns.queue.Len())
		}
	})
}

func TestTheWindowFollowsTheNodesAnswers(t *testing.T) {
	const ms = time.Millisecond
	turns := turns{window: leastWindow}
	turns.queue.PushBack(nil)
	for _, c := range []struct {
		took time.Duration
		want int
	}{{ms, 128}, {10 * ms, 256}, {ms, 512}, {ms, 1024}, {ms, 1024}, {100 * ms, 1024}, {200 * ms, 512}, {time.Second, 256}, {ms, 512}} {
		turns.voting++
		turns.voted(c.took)
		if turns.resize(); turns.window != c.want {
			t.Fatalf("after an answer in %v the window is %d, want %d", c.took, turns.window, c.want)
		}
	}
}
