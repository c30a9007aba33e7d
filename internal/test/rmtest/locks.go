package rmtest

import (
	"context"
	"time"

	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

func waiterSeesCommit(f *fixture) {
	holder, waiter := f.prepared(NewXID(), f.key, 1), f.begin(NewXID(), long)
	added := make(chan error, 1)
	go func() { added <- f.Add(f.ctx, waiter.work, f.key, 10) }()
	select {
	case err := <-added:
		f.t.Fatalf("Add did not wait for a prepared branch's lock: %v", err)
	case <-time.After(short):
	}
	finishErr := holder.finish(f.ctx, wire.Committed)
	f.must("Add", <-added)
	f.must("Finish", finishErr)
	f.must("Prepare", waiter.work.Prepare(f.ctx))
	f.must("Finish", waiter.finish(f.ctx, wire.Committed))
	f.wantFinished(waiter, f.key, 11)
}

func lockWaitEndsWithContext(f *fixture) {
	holder, waiter := f.prepared(NewXID(), f.key, 1), f.begin(NewXID(), long)
	ctx, cancel := context.WithTimeout(f.ctx, short)
	defer cancel()
	if f.Add(ctx, waiter.work, f.key, 10) == nil {
		f.t.Fatal("Add took a prepared branch's lock")
	}
	_ = waiter.finish(f.ctx, wire.Aborted) // cancelling may have cost it its connection
	f.must("Finish", holder.finish(f.ctx, wire.Committed))
	f.wantFinished(waiter, f.key, 1)
}

// This is how a deadlock across two resources ends.
func lockWaitEndsAtTimeout(f *fixture) {
	holder := f.working(NewXID(), f.key, 1)
	f.wantLocked(f.key)
	f.must("Prepare", holder.work.Prepare(f.ctx))
	f.must("Finish", holder.finish(f.ctx, wire.Committed))
	f.wantFinished(holder, f.key, 1)
}

func abandonedWorkLosesItsLocks(f *fixture) {
	abandoned, _ := f.hurried(func(w rm.Work) error { return f.Add(f.ctx, w, f.key, 1) })
	f.must("Finish", f.prepared(NewXID(), f.key, 10).finish(f.ctx, wire.Committed))
	if abandoned.work.Prepare(f.ctx) == nil {
		f.t.Fatal("a branch was prepared after it had lost its locks")
	}
	_ = abandoned.finish(f.ctx, wire.Aborted) // it may not know what became of its Prepare
	f.wantFinished(abandoned, f.key, 10)
}

// After voting prepared, nobody aborts alone.
func preparedWorkOutlivesTimeout(f *fixture) {
	b, timeout := f.hurried(func(w rm.Work) error {
		if err := f.Add(f.ctx, w, f.key, 1); err != nil {
			return err
		}
		return w.Prepare(f.ctx)
	})
	// Unprepared work begun later, with a longer timeout, serves as the clock.
	clockKey := newKey()
	clock := f.begin(NewXID(), timeout+short)
	_ = f.Add(f.ctx, clock.work, clockKey, 1) // fails only if the time is up already
	f.must("rolling back", f.working(NewXID(), clockKey, 1).finish(f.ctx, wire.Aborted))
	_ = clock.finish(f.ctx, wire.Aborted)

	f.wantListed(b, true)
	f.wantLocked(f.key)
	f.must("Finish", b.finish(f.ctx, wire.Committed))
	f.wantFinished(b, f.key, 1)
}

// The waiters outnumber the application's connections.
func waitersStarveNoFinisher(f *fixture) {
	const waiters = 8
	for _, byNode := range []bool{false, true} {
		key := newKey()
		holder := f.prepared(NewXID(), key, 1)
		if byNode {
			holder.release()
		}
		ended := make(chan error, waiters)
		for range waiters {
			go func() { ended <- f.transact(NewXID(), key, wire.Committed).err() }()
		}
		select {
		case err := <-ended:
			f.t.Fatalf("a waiter did not wait: %v", err)
		case <-time.After(short):
		}
		f.wantListed(holder, true)
		if byNode {
			f.must("the node's Finish", f.Resource.Finish(f.ctx, holder.xid, wire.Committed))
		} else {
			f.must("the application's Finish", holder.finish(f.ctx, wire.Committed))
		}
		for range waiters {
			f.must("a waiter", <-ended)
		}
		f.wantFinished(holder, key, 1+waiters)
	}
}
