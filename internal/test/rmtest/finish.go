package rmtest

import (
	"errors"
	"math"
	"sync"

	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// outcomes maps each outcome to what it leaves of a branch that added 1.
var outcomes = map[wire.Outcome]int64{wire.Committed: 1, wire.Aborted: 0}

func applicationCommits(f *fixture) {
	b := f.working(NewXID(), f.key, 5)
	f.must("Add", f.Add(f.ctx, b.work, f.key, -2))
	f.must("Prepare", b.work.Prepare(f.ctx))
	f.wantListed(b, true)
	f.wantValue(f.key, 0)
	if got, want := b.work.Store(), f.list().Store; got != want {
		f.t.Fatalf("the branch is in database %v, but the listing is of %v", got, want)
	}
	f.must("Finish", b.finish(f.ctx, wire.Committed))
	f.wantFinished(b, f.key, 3)
}

func applicationRollsBackPrepared(f *fixture) {
	b := f.prepared(NewXID(), f.key, 1)
	f.must("Finish", b.finish(f.ctx, wire.Aborted))
	f.wantFinished(b, f.key, 0)
}

func applicationRollsBackUnprepared(f *fixture) {
	b := f.working(NewXID(), f.key, 1)
	f.must("Finish", b.finish(f.ctx, wire.Aborted))
	f.wantFinished(b, f.key, 0)
}

func nodeCommits(f *fixture)   { nodeFinishes(f, wire.Committed) }
func nodeRollsBack(f *fixture) { nodeFinishes(f, wire.Aborted) }

func nodeFinishes(f *fixture, outcome wire.Outcome) {
	b := f.prepared(NewXID(), f.key, 1)
	b.release()
	f.wantListed(b, true)
	f.wantLocked(f.key)
	f.wantValue(f.key, 0)
	f.must("Finish", f.Resource.Finish(f.ctx, b.xid, outcome))
	f.wantFinished(b, f.key, outcomes[outcome])
}

// A frozen application still holds its work when a node finishes the branch.
func nodeFinishesBeforeApplication(f *fixture) {
	for outcome, want := range outcomes {
		key := newKey()
		b := f.prepared(NewXID(), key, 1)
		f.must("the node's Finish", f.Resource.Finish(f.ctx, b.xid, outcome))
		if err := b.finish(f.ctx, outcome); !errors.Is(err, rm.ErrNotPrepared) {
			f.must("the application's Finish", err)
		}
		f.wantFinished(b, key, want)
	}
}

func unpreparedWorkIsOutOfReach(f *fixture) {
	b := f.working(NewXID(), f.key, 1)
	f.wantListed(b, false)
	f.wantValue(f.key, 0)
	f.wantNotPrepared(b.xid)
	f.must("Finish", b.finish(f.ctx, wire.Aborted))
	f.wantFinished(b, f.key, 0)
}

func unpreparedWorkCannotCommit(f *fixture) {
	b := f.working(NewXID(), f.key, 1)
	if b.finish(f.ctx, wire.Committed) == nil {
		f.t.Fatal("a branch was committed without being prepared")
	}
	f.wantValue(f.key, 0)
}

func unknownBranch(f *fixture) { f.wantNotPrepared(NewXID()) }

func concurrentFinishers(f *fixture) {
	const rounds, finishers = 10, 8
	for round := range int64(rounds) {
		b := f.prepared(NewXID(), f.key, 1)
		b.release()
		errs := make([]error, finishers)
		var wg sync.WaitGroup
		for i := range errs {
			wg.Go(func() { errs[i] = f.Resource.Finish(f.ctx, b.xid, wire.Committed) })
		}
		wg.Wait()
		acknowledged := 0
		for _, err := range errs {
			if !errors.Is(err, rm.ErrNotPrepared) && !errors.Is(err, rm.ErrBusy) {
				f.must("Finish", err)
				acknowledged++
			}
		}
		if acknowledged != 1 {
			f.t.Fatalf("%d finishers were acknowledged, want 1: %v", acknowledged, errs)
		}
		f.wantFinished(b, f.key, round+1)
	}
}

// A branch that is not on the roster rolls back although its sibling commits.
func siblingsAreSeparate(f *fixture) {
	tx, otherKey := NewXID().Tx, newKey()
	onRoster := f.prepared(wire.XID{Tx: tx, Branch: 1}, f.key, 1)
	stray := f.prepared(wire.XID{Tx: tx, Branch: 2}, otherKey, 1)
	stray.release()
	f.must("Finish", onRoster.finish(f.ctx, wire.Committed))
	f.wantListed(stray, true)
	f.must("Finish", f.Resource.Finish(f.ctx, stray.xid, wire.Aborted))
	f.wantFinished(onRoster, f.key, 1)
	f.wantFinished(stray, otherKey, 0)
}

func readOnlyBranch(f *fixture) {
	for outcome := range outcomes {
		kept, released := f.begin(NewXID(), long), f.begin(NewXID(), long)
		if f.Look != nil {
			f.must("Look", errors.Join(f.Look(f.ctx, kept.work), f.Look(f.ctx, released.work)))
		}
		f.must("Prepare", kept.work.Prepare(f.ctx))
		f.must("Prepare", released.work.Prepare(f.ctx))
		released.release()
		// A node votes for a branch only if it finds it prepared.
		f.wantListed(released, true)
		f.must("the application's Finish", kept.finish(f.ctx, outcome))
		f.must("the node's Finish", f.Resource.Finish(f.ctx, released.xid, outcome))
		f.wantListed(kept, false)
		f.wantListed(released, false)
	}
}

func longestXID(f *fixture) {
	const max48 = 1<<48 - 1
	b := f.prepared(wire.XID{Branch: math.MaxUint64, Tx: wire.TxID{
		Cluster: max48, Epoch: math.MaxUint16, Caller: wire.CallerSDK, Initiator: math.MaxUint64,
		StartMs: max48, TimeoutMs: math.MaxUint32, Counter: max48 - counter.Add(1),
	}}, f.key, 1)
	b.release()
	f.wantListed(b, true)
	f.must("Finish", f.Resource.Finish(f.ctx, b.xid, wire.Committed))
	f.wantFinished(b, f.key, 1)
}

func spoiledWork(f *fixture) {
	b := f.working(NewXID(), f.key, 1)
	f.Spoil(f.ctx, b.work)
	if b.work.Prepare(f.ctx) == nil {
		f.t.Fatal("a branch was prepared after one of its operations had failed")
	}
	f.must("Finish", b.finish(f.ctx, wire.Aborted))
	f.wantFinished(b, f.key, 0)
}

func undecidedIsRefused(f *fixture) {
	b := f.prepared(NewXID(), f.key, 1)
	for who, err := range map[string]error{
		"application": b.finish(f.ctx, wire.Undecided),
		"node":        f.Resource.Finish(f.ctx, b.xid, wire.Undecided),
	} {
		if err == nil || errors.Is(err, rm.ErrNotPrepared) {
			f.t.Fatalf("the %s's Finish(Undecided) = %v, want a refusal", who, err)
		}
	}
	f.wantListed(b, true)
	f.wantValue(f.key, 0)
	f.must("Finish", f.Resource.Finish(f.ctx, b.xid, wire.Committed))
	f.wantFinished(b, f.key, 1)
}
