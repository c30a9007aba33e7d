package rmtest

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/wait"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	// caseTimeout bounds a case, so that one that hangs fails.
	caseTimeout = time.Minute
	// long is a timeout that no case reaches, and short one that cases wait for.
	long  = 10 * time.Minute
	short = 200 * time.Millisecond
	poll  = 10 * time.Millisecond
)

var counter atomic.Uint64

// NewXID returns an id that no other call in this process returns.
func NewXID() wire.XID {
	return wire.XID{Branch: 1, Tx: wire.TxID{
		Cluster: 1, Epoch: 1, Caller: wire.CallerSDK, Initiator: 1,
		StartMs: time.Now().UnixMilli(), TimeoutMs: uint32(long.Milliseconds()), Counter: counter.Add(1),
	}}
}

func newKey() string { return fmt.Sprintf("k%d-%d", time.Now().UnixMilli(), counter.Add(1)) }

// A fixture is one case's view of the subject.
type fixture struct {
	Subject
	t   *testing.T
	ctx context.Context
	key string
}

func newFixture(t *testing.T, s Subject) *fixture {
	ctx, cancel := context.WithTimeout(context.Background(), caseTimeout)
	t.Cleanup(cancel)
	return &fixture{Subject: s, t: t, ctx: ctx, key: newKey()}
}

// A branch remembers whether its work has ended, so that a case that fails
// midway leaves nothing to the next.
type branch struct {
	work  rm.Work
	xid   wire.XID
	ended bool
}

func (b *branch) finish(ctx context.Context, outcome wire.Outcome) error {
	b.ended = true
	return b.work.Finish(ctx, outcome)
}

func (b *branch) release() {
	b.ended = true
	b.work.Release()
}

func (f *fixture) tryBegin(xid wire.XID, timeout time.Duration) (*branch, error) {
	w, err := f.Source.Begin(f.ctx, xid, timeout)
	if err != nil {
		return nil, err
	}
	b := &branch{work: w, xid: xid}
	f.t.Cleanup(func() {
		if !b.ended {
			_ = b.finish(f.ctx, wire.Aborted)
		}
		_ = f.Resource.Finish(f.ctx, xid, wire.Aborted)
	})
	return b, nil
}

func (f *fixture) begin(xid wire.XID, timeout time.Duration) *branch {
	f.t.Helper()
	b, err := f.tryBegin(xid, timeout)
	f.must("Begin", err)
	return b
}

// working returns an unprepared branch that has added delta to the key.
func (f *fixture) working(xid wire.XID, key string, delta int64) *branch {
	f.t.Helper()
	b := f.begin(xid, long)
	f.must("Add", f.Add(f.ctx, b.work, key, delta))
	return b
}

func (f *fixture) prepared(xid wire.XID, key string, delta int64) *branch {
	f.t.Helper()
	b := f.working(xid, key, delta)
	f.must("Prepare", b.work.Prepare(f.ctx))
	return b
}

// hurried returns a branch on which work has succeeded, and the branch's timeout. That is
// about the shortest timeout within which this machine can do the work.
func (f *fixture) hurried(work func(rm.Work) error) (*branch, time.Duration) {
	f.t.Helper()
	for timeout := short; ; timeout *= 2 {
		begun := time.Now()
		b, err := f.tryBegin(NewXID(), timeout)
		if err == nil {
			if err = work(b.work); err == nil {
				return b, timeout
			}
			_ = b.finish(f.ctx, wire.Aborted)
		}
		if time.Since(begun) < timeout {
			f.t.Fatalf("a branch failed before its timeout of %v: %v", timeout, err)
		}
	}
}

func (f *fixture) must(what string, err error) {
	f.t.Helper()
	if err != nil {
		f.t.Fatalf("%s: %v", what, err)
	}
}

// eventually is for calls that may fail while connections are being replaced.
func (f *fixture) eventually(what string, try func() error) {
	f.t.Helper()
	for err := try(); err != nil; err = try() {
		if wait.Sleep(f.ctx, poll) != nil {
			f.t.Fatalf("%s: %v", what, err)
		}
	}
}

func (f *fixture) list() rm.Listing {
	f.t.Helper()
	l, err := f.Resource.List(f.ctx)
	f.must("List", err)
	if !l.Complete || l.Store == 0 {
		f.t.Fatalf("List gave Complete %v and Store %v", l.Complete, l.Store)
	}
	return l
}

func (f *fixture) wantListed(b *branch, want bool) {
	f.t.Helper()
	l := f.list()
	if got := slices.Contains(l.Branches, b.xid); got != want {
		f.t.Fatalf("%v is listed: %v, want %v", b.xid, got, want)
	}
}

func (f *fixture) wantValue(key string, want int64) {
	f.t.Helper()
	got, err := f.Read(f.ctx, key)
	f.must("Read", err)
	if got != want {
		f.t.Fatalf("%s is %d, want %d", key, got, want)
	}
}

func (f *fixture) wantNotPrepared(xid wire.XID) {
	f.t.Helper()
	for _, outcome := range []wire.Outcome{wire.Committed, wire.Aborted} {
		if err := f.Resource.Finish(f.ctx, xid, outcome); !errors.Is(err, rm.ErrNotPrepared) {
			f.t.Fatalf("Finish(%v, %v) = %v, want ErrNotPrepared", xid, outcome, err)
		}
	}
}

// wantLocked shows that a branch that needs the key waits out its timeout.
func (f *fixture) wantLocked(key string) {
	f.t.Helper()
	begun := time.Now()
	waiter := f.begin(NewXID(), short)
	err := f.Add(f.ctx, waiter.work, key, 1000)
	switch waited := time.Since(begun); {
	case err == nil:
		f.t.Fatalf("%s is not locked", key)
	case f.ctx.Err() != nil:
		f.t.Fatalf("the wait for %s did not end at the branch's timeout: %v", key, err)
	case waited < short/2:
		f.t.Fatalf("the wait for %s ended after %v of %v: %v", key, waited, short, err)
	}
	if waiter.work.Prepare(f.ctx) == nil {
		f.t.Fatal("a branch that did not get its lock was prepared")
	}
	_ = waiter.finish(f.ctx, wire.Aborted) // the resource may have dropped it by now
}

// wantFinished shows that the branch has gone, and left the key unlocked with
// the given value.
func (f *fixture) wantFinished(b *branch, key string, want int64) {
	f.t.Helper()
	f.wantValue(key, want)
	f.wantListed(b, false)
	f.wantNotPrepared(b.xid)
	f.must("rolling back", f.working(NewXID(), key, 1000).finish(f.ctx, wire.Aborted))
	f.wantValue(key, want)
}
