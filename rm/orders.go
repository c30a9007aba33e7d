package rm

import (
	"cmp"
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	// maxPrompt bounds the orders that are out and may still answer promptly. One that
	// has been out for slowAfter gives up its place, so it delays no other for longer.
	maxPrompt = 8
	slowAfter = 100 * time.Millisecond
	// maxOut bounds all the orders that are out.
	maxOut = 256

	// A first failure may be a race with another finisher. After freeTries a branch
	// counts as failing: it waits between tries, and at most maxFailing such orders are out.
	freeTries    = 2
	maxFailing   = 2
	leastBackoff = 250 * time.Millisecond
	mostBackoff  = 4 * time.Second
)

// An orderQueue hands out a sweep's orders in such a way that the branches which keep
// failing, however many, delay no other.
type orderQueue struct {
	now     time.Duration
	fresh   []Order
	failing []Order // the one that has waited longest first
	out     []outstanding
	tried   map[wire.XID]attempts // of branches that are still listed
}

type outstanding struct {
	xid     wire.XID
	since   time.Duration
	failing bool
}

type attempts struct {
	count   int
	retryAt time.Duration
}

// replace takes the orders that a listing calls for.
func (q *orderQueue) replace(now time.Duration, orders []Order) {
	before := q.tried
	q.now = now
	q.fresh, q.failing = nil, nil
	q.tried = make(map[wire.XID]attempts, len(before))
	for _, o := range orders {
		a := before[o.XID]
		if a.count > 0 {
			q.tried[o.XID] = a
		}
		switch {
		case slices.ContainsFunc(q.out, func(out outstanding) bool { return out.xid == o.XID }):
			// It is being carried out already.
		case a.count < freeTries:
			q.fresh = append(q.fresh, o)
		case now >= a.retryAt:
			q.failing = append(q.failing, o)
		}
	}
	slices.SortStableFunc(q.fresh, func(a, b Order) int { return cmp.Compare(q.tried[a.XID].count, q.tried[b.XID].count) })
	slices.SortStableFunc(q.failing, func(a, b Order) int { return cmp.Compare(q.tried[a.XID].retryAt, q.tried[b.XID].retryAt) })
}

// reset is for when the whole resource has failed, which is no branch's fault.
func (q *orderQueue) reset() { q.fresh, q.failing, q.tried = nil, nil, nil }

func (q *orderQueue) next() (o Order, ok bool) {
	failing := false
	switch {
	case len(q.out) == maxOut:
		return Order{}, false
	case len(q.fresh) > 0 && q.prompt() < maxPrompt:
		o, q.fresh = q.fresh[0], q.fresh[1:]
	case len(q.failing) > 0 && q.count(func(out outstanding) bool { return out.failing }) < maxFailing:
		o, q.failing = q.failing[0], q.failing[1:]
		failing = true
	default:
		return Order{}, false
	}
	q.out = append(q.out, outstanding{o.XID, q.now, failing})
	return o, true
}

// done counts every try as a failure. If it was none, the next listing drops the count.
func (q *orderQueue) done(xid wire.XID) {
	q.out = slices.DeleteFunc(q.out, func(out outstanding) bool { return out.xid == xid })
	if q.tried == nil {
		return
	}
	count := q.tried[xid].count + 1
	doublings := min(max(count-freeTries, 0), 8)
	q.tried[xid] = attempts{count, q.now + min(leastBackoff<<doublings, mostBackoff)}
}

// prompt returns how many of the orders that are out can be expected to end in a moment.
func (q *orderQueue) prompt() int {
	return q.count(func(out outstanding) bool { return !out.failing && q.now-out.since < slowAfter })
}

func (q *orderQueue) count(matches func(outstanding) bool) (n int) {
	for _, out := range q.out {
		if matches(out) {
			n++
		}
	}
	return n
}
