package branchset

import (
	"context"
	"errors"
	"slices"

	"github.com/paxoscommit/paxoscommit/wire"
)

type (
	// A reader may turn out to have written nothing. It is then held: it takes no more work,
	// needs no Prepare, and keeps its locks until Finish. It still votes, so the nodes have an
	// outcome even for a transaction that only reads.
	reader interface {
		KnownToWrite() bool
		// HoldIfReadOnly holds nothing on a primary from before the term. early says that other
		// processes may still be at work in the transaction.
		HoldIfReadOnly(ctx context.Context, term uint64, early bool) (held bool, err error)
	}
	// A directCommitter can commit in one phase. Unless the outcome is Aborted, that ends it.
	directCommitter interface {
		CanCommitDirectly() bool
		CommitDirectly(ctx context.Context, term uint64) (wire.Outcome, error)
	}
)

// Prepare returns nil if every branch has prepared, or is held because it wrote nothing.
func (s *Set) Prepare(ctx context.Context) error {
	for _, b := range s.branches {
		if s.Gate == nil || b.work == nil {
			continue
		}
		if err := s.Gate.CheckStillSwept(b.source.Name(), b.work.Store()); err != nil {
			b.err = b.wrap("prepare", err)
			return b.err
		}
		if w, ok := b.work.(Owned); ok {
			w.RequireFinishers(s.Gate.Finishers(b.source.Name()))
		}
	}
	if err := s.runBatches(ctx, true); err != nil {
		return err
	}
	if slices.ContainsFunc(s.branches, (*branch).isWorking) {
		s.inParallel(func(_ int, b *branch) { s.prepare(ctx, b) })
	}
	return s.errors()
}

func (s *Set) prepare(ctx context.Context, b *branch) {
	if !b.isWorking() {
		return
	}
	span := s.Span.Prepare(ctx, b.source.Name(), wire.XID{Tx: s.ID, Branch: b.id})
	ctx = span.Into(ctx)
	if s.hold(ctx, b); b.err == nil && b.isWorking() {
		b.err = b.wrap("prepare", b.work.Prepare(ctx))
	}
	span.End(b.err)
}

// hold finds out, once, whether a branch has written nothing.
func (s *Set) hold(ctx context.Context, b *branch) {
	w, ok := b.work.(reader)
	if !ok || b.writes || w.KnownToWrite() {
		return
	}
	joined := s.Base != 0
	held, err := w.HoldIfReadOnly(ctx, s.latestTerm(b), joined)
	b.err, b.writes = b.wrap("prepare", err), !held
	if held {
		b.stage = stageHeld
	}
}

func (s *Set) latestTerm(b *branch) uint64 {
	if s.Gate == nil {
		return 0
	}
	return s.Gate.LatestTerm(b.source.Name(), b.work.Store())
}

func (s *Set) errors() (err error) {
	for _, b := range s.branches {
		if b.err != nil {
			err = errors.Join(err, b.err)
		}
	}
	return err
}

// CommitDirectly commits without a vote if at most one branch has written, and its database
// can commit in one phase. If not, tried is false and the branches are left for Prepare.
// Otherwise the caller applies the outcome, which is Undecided if it is unknown.
func (s *Set) CommitDirectly(ctx context.Context) (outcome wire.Outcome, tried bool, err error) {
	surelyWrites := func(b *branch) bool {
		w, ok := b.work.(reader)
		return !ok || w.KnownToWrite() || b.batchWrites()
	}
	if _, alone := s.soleWriter(surelyWrites); !alone {
		return wire.Undecided, false, nil
	}
	if err := s.runBatches(ctx, false); err != nil {
		return wire.Aborted, true, err
	}
	// A lone branch need not be asked, since it commits directly whether it has written or not.
	if len(s.branches) > 1 {
		s.inParallel(func(_ int, b *branch) { s.hold(ctx, b) })
	}
	if err := s.errors(); err != nil {
		return wire.Aborted, true, err
	}
	writer, alone := s.soleWriter((*branch).isWorking)
	if !alone {
		return wire.Undecided, false, nil
	}
	if err := s.EndInterruptions(); err != nil {
		return wire.Aborted, true, err
	}
	if writer == nil {
		return wire.Committed, true, nil
	}
	outcome, err = writer.work.(directCommitter).CommitDirectly(ctx, s.latestTerm(writer))
	if outcome != wire.Aborted {
		writer.stage = stageEnded
	}
	return outcome, true, writer.wrap("commit", err)
}

// soleWriter returns the one branch that writes, or nil if none does. ok is false if there are
// several, or that one cannot commit directly.
func (s *Set) soleWriter(writes func(*branch) bool) (writer *branch, ok bool) {
	for _, b := range s.branches {
		if !writes(b) {
			continue
		}
		if w, able := b.work.(directCommitter); writer != nil || !able || !w.CanCommitDirectly() {
			return nil, false
		}
		writer = b
	}
	return writer, true
}
