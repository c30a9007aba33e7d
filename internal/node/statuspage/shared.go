package statuspage

import (
	"context"
	"fmt"
	"maps"
	"sync"
	"time"
)

const (
	// freshFor is a little under the second between a page's requests, so that a lone
	// reader gets a new answer each time.
	freshFor = 800 * time.Millisecond
	// maxQuestions bounds the different questions that await an answer or have a fresh one.
	maxQuestions = 32
	// maxAsking bounds the questions that are being asked at once. Each takes, on every node, one
	// of the connections for operators' tools, and readers of the page must not use those up.
	maxAsking = 2
)

// shared gives every reader who has the same question one recent answer, so the load
// on the cluster does not grow with their number. A question is never asked twice at once.
type shared[Q comparable, A any] struct {
	ask    func(Q) (A, error) // must return soon, whatever the peers do
	asking chan struct{}      // a semaphore of maxAsking

	mu      sync.Mutex
	answers map[Q]*answer[A]
}

type answer[A any] struct {
	asked time.Time
	done  chan struct{}
	value A
	err   error
}

func (a *answer[A]) stale() bool {
	select {
	case <-a.done:
		return time.Since(a.asked) >= freshFor
	default:
		return false
	}
}

func share[Q comparable, A any](ask func(Q) (A, error)) *shared[Q, A] {
	return &shared[Q, A]{ask: ask, asking: make(chan struct{}, maxAsking), answers: make(map[Q]*answer[A])}
}

func (s *shared[Q, A]) get(ctx context.Context, q Q) (none A, err error) {
	a, first := s.find(q)
	if a == nil {
		return none, fmt.Errorf("this node is at its limit of %d transactions shown at once", maxQuestions)
	}
	if first {
		s.asking <- struct{}{}
		a.value, a.err = s.ask(q)
		<-s.asking
		close(a.done)
	}
	select {
	case <-a.done:
		return a.value, a.err
	case <-ctx.Done():
		return none, ctx.Err()
	}
}

// find returns the answer to q, which may be yet to come. If first is true, the caller must ask
// the question. It returns nil if there are maxQuestions already.
func (s *shared[Q, A]) find(q Q) (a *answer[A], first bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	maps.DeleteFunc(s.answers, func(_ Q, a *answer[A]) bool { return a.stale() })
	if a := s.answers[q]; a != nil || len(s.answers) == maxQuestions {
		return a, false
	}
	s.answers[q] = &answer[A]{asked: time.Now(), done: make(chan struct{})}
	return s.answers[q], true
}
