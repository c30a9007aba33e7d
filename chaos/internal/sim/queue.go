package sim

import (
	"container/heap"
	"time"
)

// A queue is virtual time. Events at one moment fire in the order of scheduling.
type queue struct {
	now       time.Duration
	events    events
	scheduled uint64
	fired     uint64
}

type event struct {
	at    time.Duration
	order uint64
	owner *process // nil for the world's own
	life  int      // the owner's, when the event was scheduled
	run   func()
}

func (q *queue) schedule(e *event) {
	q.scheduled++
	e.order = q.scheduled
	heap.Push(&q.events, e)
}

func (q *queue) after(d time.Duration, run func()) { q.schedule(&event{at: q.now + d, run: run}) }

func (q *queue) runUntil(end time.Duration) {
	for len(q.events) > 0 && q.events[0].at <= end {
		e := heap.Pop(&q.events).(*event)
		q.now = e.at
		switch p := e.owner; {
		case p != nil && (!p.up || p.life != e.life):
		case p != nil && q.now < p.frozenUntil:
			e.at = p.frozenUntil
			q.schedule(e)
		default:
			q.fired++
			e.run()
		}
	}
	q.now = end
}

type events []*event

func (h events) Len() int      { return len(h) }
func (h events) Swap(i, j int) { h[i], h[j] = h[j], h[i] }
func (h *events) Push(e any)   { *h = append(*h, e.(*event)) }

func (h events) Less(i, j int) bool {
	return h[i].at < h[j].at || (h[i].at == h[j].at && h[i].order < h[j].order)
}

func (h *events) Pop() any {
	last := len(*h) - 1
	e := (*h)[last]
	*h = (*h)[:last]
	return e
}
