package kvserver

import (
	"fmt"
	"slices"

	"github.com/paxoscommit/paxoscommit/internal/resource/kvproto"
)

const (
	// maxKeys bounds a branch's keys, so that its writes fit into any batch that is
	// not yet full.
	maxKeys = 1024
	// maxWaiters bounds the branches that wait for one key.
	maxWaiters = 4096
)

// A lock exists while a branch holds its key.
type lock struct {
	kvproto.Entry // as the holder sees it
	holder        *branch
	waiters       []*branch // in order of arrival
}

// A wait is an Add that is queued for a lock. A branch has at most one.
type wait struct {
	lock  *lock
	delta int64
	call  call
}

// add answers c, now or when b gets the lock, unless it returns an error.
func (s *server) add(c call, b *branch, key string, delta int64) error {
	if err := kvproto.CheckKey(key); err != nil {
		return err
	}
	l := s.locks[key]
	switch {
	case l != nil && l.holder == b:
	case len(b.locks) >= maxKeys:
		return fmt.Errorf("a branch may change at most %d keys", maxKeys)
	case l == nil:
		l = s.newLock(b, kvproto.Entry{Key: key, Value: s.counters.get(key)})
	case len(l.waiters) >= maxWaiters:
		return fmt.Errorf("%d branches are waiting for the key already", maxWaiters)
	case l.awaits(b):
		return fmt.Errorf("deadlock with branch %s", l.holder.xid)
	default:
		b.wait = wait{l, delta, c}
		l.waiters = append(l.waiters, b)
		return nil
	}
	return l.add(c, delta)
}

func (s *server) newLock(b *branch, e kvproto.Entry) *lock {
	l := &lock{Entry: e, holder: b}
	s.locks[e.Key] = l
	b.locks = append(b.locks, l)
	return l
}

func (l *lock) add(c call, delta int64) error {
	sum := l.Value + delta
	if (sum > l.Value) != (delta > 0) {
		return fmt.Errorf("adding %d to %d overflows", delta, l.Value)
	}
	l.Value = sum
	c.reply(kvproto.Message{Kind: kvproto.Done, Value: sum})
	return nil
}

// awaits reports whether l cannot come free before b ends. The chain is finite,
// because no wait that would close a cycle is ever queued.
func (l *lock) awaits(b *branch) bool {
	for ; l != nil; l = l.holder.wait.lock {
		if l.holder == b {
			return true
		}
	}
	return false
}

// release hands l to its first waiter.
func (s *server) release(l *lock) {
	if len(l.waiters) == 0 {
		delete(s.locks, l.Key)
		return
	}
	next := l.waiters[0]
	l.waiters[0] = nil
	l.waiters = l.waiters[1:]
	w := next.wait
	next.wait = wait{}
	next.locks = append(next.locks, l)
	l.holder = next
	l.Value = s.counters.get(l.Key)
	if err := l.add(w.call, w.delta); err != nil {
		w.call.fail(err)
		s.drop(next, err)
	}
}

func (b *branch) stopWaiting(why error) {
	if l := b.wait.lock; l != nil {
		i := slices.Index(l.waiters, b)
		l.waiters = slices.Delete(l.waiters, i, i+1)
		b.wait.call.fail(fmt.Errorf("waiting for the lock of branch %s: %w", l.holder.xid, why))
		b.wait = wait{}
	}
}
