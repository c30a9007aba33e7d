// Package branchset does an application's work on the branches of one transaction:
// it begins them, prepares them in parallel, and ends them in parallel. It takes no part
// in a commit protocol, so the SDK and the benchmark's baselines share it.
package branchset

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/internal/base/tracing"
	"github.com/paxoscommit/paxoscommit/internal/resource/sqlconn"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

var errFrozen = errors.New("the transaction has ended")

// A Gate refuses branches that nobody could finish after a crash.
type Gate interface {
	CheckResource(name string) error
	CheckDatabase(ctx context.Context, name string, database wire.StoreID) error
	CheckStillSwept(name string, database wire.StoreID) error
	// Finishers returns the roles that the nodes would finish a resource's branches as.
	// The slice must not be modified.
	Finishers(name string) []string
	// LatestTerm returns the highest term in which the nodes have listed a resource's database.
	LatestTerm(name string, database wire.StoreID) uint64
}

// An rm.Work may also implement any of these optional interfaces.
type (
	// A Numbered branch has the database's own number for it, once it is prepared.
	Numbered interface{ Serial() uint64 }
	// A Located branch knows where it was prepared, once it is.
	Located interface{ Origin() wire.Origin }
	// An Owned branch can be finished only by some roles. It refuses to prepare unless
	// each of those given here, before Prepare, could finish it.
	Owned interface{ RequireFinishers(roles []string) }
	// An irreversible branch may have written where its resource cannot undo. Once it
	// has ended, it says so even if its rollback was left to the nodes.
	irreversible interface{ Leftovers() error }
	// A pooled branch can keep its connection from being used again, so that a pool that
	// leads to a server which the nodes do not use, such as an old primary, moves on.
	pooled interface{ RetireConnection() }
)

// A Set holds the branches of one transaction, and implements rm.Tx. Until Freeze, Enlist
// and the methods that concern other processes' branches are safe for concurrent use. The
// rest are for one goroutine, after Freeze.
type Set struct {
	ID       wire.TxID
	Deadline time.Time
	Gate     Gate          // optional
	Watcher  Watcher       // optional
	Pacer    *Pacer        // optional
	Base     wire.Instance // its branches are numbered from Base+1
	Span     tracing.Span  // optional; the parent of each branch's spans

	mu           sync.Mutex
	branches     []*branch
	frozen       bool
	failure      error // why the transaction must abort
	interruption error
	committing   bool // it can no longer be interrupted

	shared bool          // others may have joined
	calls  int           // requests to other services that are under way
	others []wire.Member // the branches that other processes have prepared
}

type branch struct {
	source       rm.Source
	id           wire.Instance
	begun        sync.WaitGroup
	work         rm.Work // nil if it could not begin; it is set under the Set's lock
	stage        stage
	batch        []sqlconn.Statement // those that are yet to be sent
	writes       bool                // it has been asked, and cannot be held
	beginErr     error               // never changed once it has begun
	err          error               // of preparing it
	acknowledged bool
	leftovers    error // what its rollback could not undo
}

// A stage says what a branch no longer needs.
type stage uint8

const (
	stageWorking  stage = iota
	stagePrepared       // with its batch
	stageHeld           // it wrote nothing
	stageEnded          // by a direct commit
)

func (b *branch) isWorking() bool { return b.stage == stageWorking }

// Enlist returns the branch on src, and begins it on first use.
func (s *Set) Enlist(ctx context.Context, src rm.Source) (rm.Work, error) {
	b, err := s.enlist(ctx, src)
	if err != nil {
		return nil, err
	}
	return b.work, nil
}

func (s *Set) enlist(ctx context.Context, src rm.Source) (*branch, error) {
	b, fresh, err := s.branchOn(src)
	if err != nil {
		return nil, err
	}
	if fresh {
		s.begin(ctx, b)
	}
	b.begun.Wait()
	return b, b.beginErr
}

// branchOn returns the branch on src. If it is fresh, the caller must begin it. That happens
// outside the lock, so that branches on different resources can begin at the same time.
func (s *Set) branchOn(src rm.Source) (b *branch, fresh bool, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.frozen || s.interruption != nil {
		return nil, false, cmp.Or(s.interruption, errFrozen)
	}
	name := src.Name()
	switch i := slices.IndexFunc(s.branches, func(b *branch) bool { return b.source.Name() == name }); {
	case i >= 0 && s.branches[i].source == src:
		return s.branches[i], false, nil
	case i >= 0:
		err = fmt.Errorf("two different sources are named %q", name)
	case s.full():
		err = errTooMany
	case s.Gate != nil:
		err = s.Gate.CheckResource(name)
	}
	if err != nil {
		s.failure = err
		return nil, false, err
	}
	// The branch starts with an error, so that it has one if the source's Begin panics.
	b = &branch{source: src, id: s.Base + wire.Instance(len(s.branches)+1), beginErr: errFrozen}
	b.begun.Add(1)
	s.branches = append(s.branches, b)
	return b, true, nil
}

func (s *Set) begin(ctx context.Context, b *branch) {
	defer b.begun.Done()
	ctx, cancel := s.Bound(ctx)
	defer cancel()
	left := time.Until(s.Deadline)
	if left <= 0 {
		b.beginErr = b.wrap("begin", context.DeadlineExceeded)
		return
	}
	xid := wire.XID{Tx: s.ID, Branch: b.id}
	work, err := b.source.Begin(ctx, xid, left)
	if err == nil {
		s.mu.Lock()
		b.work = work
		s.mu.Unlock()
		if _, waits := work.(waiter); waits && s.Watcher != nil {
			_, isUnnamed := work.(unnamed)
			s.Watcher.Began(b.source.Name(), xid, isUnnamed)
		}
		if s.Gate != nil {
			err = s.Gate.CheckDatabase(ctx, b.source.Name(), work.Store())
		}
	}
	if w, ok := b.work.(pooled); ok && err != nil {
		w.RetireConnection()
	}
	b.beginErr = b.wrap("begin", err)
}

func (b *branch) wrap(operation string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s on resource %s: %w", operation, b.source.Name(), err)
}

// Bound returns a context that ends at the deadline, or sooner.
func (s *Set) Bound(ctx context.Context) (context.Context, context.CancelFunc) {
	if d, ok := ctx.Deadline(); ok && !d.After(s.Deadline) {
		return ctx, func() {}
	}
	return context.WithDeadline(ctx, s.Deadline)
}

// Freeze stops the Set from taking more branches, and waits for those that are beginning.
// If any could not join it returns why, and the transaction must then abort.
func (s *Set) Freeze() error {
	s.mu.Lock()
	s.frozen = true
	if s.calls > 0 && s.failure == nil {
		s.failure = errCalling
	}
	s.mu.Unlock()
	for _, b := range s.branches {
		b.begun.Wait()
		if s.failure == nil {
			s.failure = b.beginErr
		}
	}
	return s.failure
}

// Aliases returns the names of two resources whose branches are in one database, if there are such.
func (s *Set) Aliases() (first, second string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	names := make(map[wire.StoreID]string, len(s.branches))
	for _, b := range s.branches {
		if b.work == nil {
			continue
		}
		if name, taken := names[b.work.Store()]; taken {
			return name, b.source.Name()
		}
		names[b.work.Store()] = b.source.Name()
	}
	return "", ""
}

// Len returns the number of branches.
func (s *Set) Len() int { return len(s.branches) }

// Roster describes the branches, in order. Their serials and origins are known after Prepare.
func (s *Set) Roster() []wire.Member {
	roster := make([]wire.Member, len(s.branches))
	for i, b := range s.branches {
		roster[i] = wire.Member{Branch: b.id, Resource: b.source.Name(), Store: b.work.Store()}
		if w, ok := b.work.(Numbered); ok {
			roster[i].Serial = w.Serial()
		}
		if w, ok := b.work.(Located); ok {
			roster[i].Origin = w.Origin()
		}
	}
	return roster
}

// Apply ends every branch with its outcome, or releases it if that is Undecided.
// It outlives ctx, since locks are at stake.
func (s *Set) Apply(ctx context.Context, outcome func(i int) wire.Outcome) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), limit.ResourceCall)
	defer cancel()
	if s.Pacer != nil {
		s.Pacer.beginFinish()
		defer func(began time.Time) { s.Pacer.endFinish(began, time.Now()) }(time.Now())
	}
	s.inParallel(func(i int, b *branch) {
		switch o := outcome(i); {
		case b.work == nil, b.stage == stageEnded:
		case o == wire.Undecided:
			b.work.Release()
		default:
			span := s.Span.Finish(ctx, b.source.Name(), wire.XID{Tx: s.ID, Branch: b.id}, o)
			b.finish(span.Into(ctx), o)
			span.EndOK(b.acknowledged)
		}
	})
}

// Acknowledged reports whether the i-th branch's resource acknowledged its outcome.
func (s *Set) Acknowledged(i int) bool { return s.branches[i].acknowledged }

// inParallel runs do for every branch at once, and waits for all. The last runs in the
// caller's goroutine, which saves starting one.
func (s *Set) inParallel(do func(i int, b *branch)) {
	var others sync.WaitGroup
	for i, b := range s.branches {
		if i < len(s.branches)-1 {
			others.Go(func() { do(i, b) })
		} else {
			do(i, b)
		}
	}
	others.Wait()
}
