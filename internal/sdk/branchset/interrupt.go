package branchset

import (
	"time"

	"github.com/paxoscommit/paxoscommit/wire"
)

// The methods in this file are safe for concurrent use at any time.

// A Watcher is told of each branch that may wait for a lock, once it has begun. unnamed says that
// the branch's session does not show which transaction it is in.
type Watcher interface {
	Began(resource string, xid wire.XID, unnamed bool)
}

type (
	// A waiter is a branch whose statements may wait for locks.
	waiter interface {
		// Waited returns how long the statement in progress has taken, or zero.
		Waited() time.Duration
		// Interrupt fails all further work with the cause, and if it can the statement in progress.
		Interrupt(cause error)
	}
	unnamed interface{ Unnamed() }
)

// waiters returns the branches that have begun and may wait for locks, by resource.
func (s *Set) waiters() map[string]waiter {
	s.mu.Lock()
	defer s.mu.Unlock()
	waiters := make(map[string]waiter, len(s.branches))
	for _, b := range s.branches {
		if w, ok := b.work.(waiter); ok {
			waiters[b.source.Name()] = w
		}
	}
	return waiters
}

// Waits calls each for every branch that may wait for locks, with how long its statement in
// progress has taken.
func (s *Set) Waits(each func(resource string, waited time.Duration)) {
	for resource, w := range s.waiters() {
		each(resource, w.Waited())
	}
}

// Interrupt fails all further work and any Prepare with the cause. After EndInterruptions it
// does nothing, and reports false.
func (s *Set) Interrupt(cause error) bool {
	s.mu.Lock()
	tooLate := s.committing
	if !tooLate && s.interruption == nil {
		s.interruption = cause
	}
	s.mu.Unlock()
	if tooLate {
		return false
	}
	for _, w := range s.waiters() {
		w.Interrupt(cause)
	}
	return true
}

// EndInterruptions comes before the step that may commit the transaction, which an interruption
// could only turn into an unknown outcome. It returns the cause of one that came in time.
func (s *Set) EndInterruptions() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.committing = s.interruption == nil
	return s.interruption
}

// Interruption returns the cause that was given to Interrupt, or nil.
func (s *Set) Interruption() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.interruption
}
