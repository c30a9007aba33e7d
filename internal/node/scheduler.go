package node

import (
	"sync"
	"time"

	"github.com/paxoscommit/paxoscommit/wire"
)

// inboxSize bounds the events that wait for the loop, in each of its two queues. When a
// queue is full, the goroutines that read connections block, and TCP slows the senders.
const inboxSize = 256

// An event is a batch of messages from a link, or a function for the loop to run.
type event struct {
	link     *link
	messages []wire.Message
	arrived  time.Time // zero unless the node exports spans
	run      func()
}

// size measures the work in an event, in the units of roundSize.
func (e event) size() int {
	size := len(e.messages)
	for _, m := range e.messages {
		if m, ok := m.(wire.Phase2a); ok {
			size += len(m.Votes)
		}
	}
	return size
}

// A scheduler moves work onto the loop and off it. It is safe for concurrent use.
type scheduler struct {
	// Applications have a queue of their own, so that they cannot crowd out the events that
	// recovery depends on.
	requests chan event
	inbox    chan event // every other event

	stopped chan struct{}  // closed when the loop has ended
	tasks   sync.WaitGroup // the goroutines that must end before the store is closed
	parent  *scheduler     // it waits for them too, unless it is nil
}

func newScheduler() *scheduler {
	return &scheduler{
		requests: make(chan event, inboxSize),
		inbox:    make(chan event, inboxSize),
		stopped:  make(chan struct{}),
	}
}

// post queues an event for the loop, or drops it if the loop has ended. All events of one
// link go through one queue, so they keep their order. It blocks while that queue is full,
// so the loop itself must never call it.
func (s *scheduler) post(e event) {
	queue := s.inbox
	if e.link != nil && e.link.party.Initiator != 0 {
		queue = s.requests
	}
	select {
	case queue <- e:
	case <-s.stopped:
	}
}

// onLoop posts f, and does not wait for it to run.
func (s *scheduler) onLoop(f func()) { s.post(event{run: f}) }

// spawn runs f on a goroutine that the node waits for when it stops.
func (s *scheduler) spawn(f func()) {
	if s.parent == nil {
		s.tasks.Go(f)
		return
	}
	s.tasks.Add(1)
	s.parent.spawn(func() {
		defer s.tasks.Done()
		f()
	})
}

// child returns a scheduler for the same loop, whose tasks can also be waited for by themselves.
func (s *scheduler) child() *scheduler {
	return &scheduler{requests: s.requests, inbox: s.inbox, stopped: s.stopped, parent: s}
}
