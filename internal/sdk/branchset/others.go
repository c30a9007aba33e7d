package branchset

import (
	"errors"
	"fmt"
	"slices"

	"github.com/paxoscommit/paxoscommit/wire"
)

// These methods are about branches that other processes prepare. Until Freeze they
// are safe for concurrent use, and after it they change nothing.

var (
	errTooMany = fmt.Errorf("a transaction has at most %d branches", wire.MaxBranches)
	errCalling = errors.New("a request to another service was still under way")
)

// Share notes that others may join.
func (s *Set) Share() error {
	return s.whileOpen(func() error {
		s.shared = true
		return nil
	})
}

// Call notes a request whose answer may bring branches. If the Set is frozen before
// Answered, the transaction must abort.
func (s *Set) Call() error {
	return s.whileOpen(func() error {
		s.calls++
		return nil
	})
}

// Answered ends a Call.
func (s *Set) Answered() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.calls--
}

// Fail makes the transaction abort.
func (s *Set) Fail(cause error) { _ = s.whileOpen(func() error { return cause }) }

// Include adds prepared branches to the roster. Those that are on it already are no
// error, even after Freeze.
func (s *Set) Include(branches []wire.Member) error {
	s.mu.Lock()
	known := !slices.ContainsFunc(branches, func(m wire.Member) bool { return !slices.Contains(s.others, m) })
	s.mu.Unlock()
	if known {
		return nil
	}
	return s.whileOpen(func() error {
		s.shared = true
		for _, m := range branches {
			// The lowest ids are the initiator's, and those just above Base are this Set's.
			reserved := m.Branch <= wire.MaxBranches || m.Branch-s.Base <= wire.MaxBranches
			switch i := slices.IndexFunc(s.others, func(o wire.Member) bool { return o.Branch == m.Branch }); {
			case i >= 0 && s.others[i] == m:
			case i >= 0, reserved:
				return errors.New("the receipt gives a branch the id of another")
			case s.full():
				return errTooMany
			default:
				s.others = append(s.others, m)
			}
		}
		return nil
	})
}

// whileOpen makes a change unless the Set is frozen. If the change fails, so does Freeze.
func (s *Set) whileOpen(change func() error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.frozen {
		return errFrozen
	}
	err := change()
	if s.failure == nil {
		s.failure = err
	}
	return err
}

func (s *Set) full() bool { return len(s.branches)+len(s.others) == wire.MaxBranches }

// Shared reports, after Freeze, whether others may have joined.
func (s *Set) Shared() bool { return s.shared }

// Others returns, after Freeze, the branches that were included.
func (s *Set) Others() []wire.Member { return s.others }
