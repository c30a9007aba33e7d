package kv_test

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/lab/faultnet"
	"github.com/paxoscommit/paxoscommit/internal/test/rmtest"
	"github.com/paxoscommit/paxoscommit/rm/kv"
	"github.com/paxoscommit/paxoscommit/wire"
)

func TestPreparedBranchesAndTheirLocksSurviveAKill(t *testing.T) {
	srv, ctx := startServer(t), t.Context()
	s := open(t, srv.Addr)
	check(t, begin(t, s, "a", "b", "c").commit(ctx))
	commits, aborts, working := begin(t, s, "a"), begin(t, s, "b"), begin(t, s, "c")
	check(t, commits.Prepare(ctx))
	check(t, aborts.Prepare(ctx))

	srv.restart(t, s)
	l := must(s.List(ctx))
	if l.Store != commits.Store() || len(l.Branches) != 2 || !slices.Contains(l.Branches, commits.xid) || !l.Complete {
		t.Errorf("listed %+v, want two branches of database %v", l, commits.Store())
	}
	wantLocked(t, s, "a")
	wantError(t, working.Prepare(ctx), "lost the connection")
	check(t, commits.Finish(ctx, wire.Committed))
	check(t, aborts.Finish(ctx, wire.Aborted))

	srv.restart(t, s)
	begin(t, s, "a", "b", "c")
	for key, want := range map[string]int64{"a": 2, "b": 1, "c": 1} {
		wantValue(t, s, key, want)
	}
}

func TestAnotherDatabaseCannotFinishABranch(t *testing.T) {
	srv := startServer(t)
	s := open(t, srv.Addr)
	x := begin(t, s, "k")
	check(t, x.Prepare(t.Context()))
	srv.Dir = t.TempDir()
	srv.restart(t, s)
	defer srv.Kill()
	wantError(t, x.Finish(t.Context(), wire.Aborted), "now has database")
}

func TestARollbackFindsAPrepareWhoseReplyWasLost(t *testing.T) {
	srv, ctx := startServer(t), t.Context()
	proxy := must(faultnet.Listen(srv.Addr))
	defer proxy.Close()
	s, direct := open(t, proxy.Addr()), open(t, srv.Addr)
	x := begin(t, s, "k")

	proxy.SetDelay(200 * time.Millisecond)
	prepared := make(chan error, 1)
	go func() { prepared <- x.Prepare(ctx) }()
	eventually(t, "the branch is prepared", func() bool { return len(must(direct.List(ctx)).Branches) == 1 })
	proxy.Cut()
	proxy.SetDelay(0)
	proxy.Heal()
	t.Logf("Prepare returned %v", <-prepared)

	awaitConnection(t, s)
	check(t, x.Finish(ctx, wire.Aborted))
	if l := must(direct.List(ctx)); len(l.Branches) > 0 {
		t.Errorf("%v is still prepared", l.Branches)
	}
}

// prepareEntry adds 1 to the total and to a key of the branch's own. It reports whether
// the branch was prepared, after which the test must have it committed.
func prepareEntry(ctx context.Context, s *kv.Store, xid wire.XID) bool {
	w, err := s.Begin(ctx, xid, time.Hour)
	if err != nil {
		return false
	}
	_, errOwn := s.Add(ctx, tx{Work: w}, "entry/"+xid.String(), 1)
	_, errTotal := s.Add(ctx, tx{Work: w}, "total", 1)
	if errors.Join(errOwn, errTotal, w.Prepare(ctx)) != nil {
		w.Release()
		return false
	}
	_ = w.Finish(ctx, wire.Committed) // after a failure the test finishes it
	return true
}

func TestKillsUnderLoadLoseNothingAcknowledged(t *testing.T) {
	srv, ctx := startServer(t), t.Context()
	s := open(t, srv.Addr)
	var prepared sync.Map
	var count atomic.Int64
	for range 4 {
		load, stop := context.WithCancel(ctx)
		var clients sync.WaitGroup
		for range 8 {
			clients.Go(func() {
				for xid := rmtest.NewXID(); prepareEntry(load, s, xid); xid = rmtest.NewXID() {
					prepared.Store(xid, true)
					count.Add(1)
				}
			})
		}
		enough := count.Load() + 50
		eventually(t, "there is traffic", func() bool { return count.Load() >= enough })
		srv.Kill()
		stop()
		clients.Wait()
		srv.restart(t)
		awaitConnection(t, s)
		for _, xid := range must(s.List(ctx)).Branches {
			outcome := wire.Aborted
			if _, ok := prepared.Load(xid); ok {
				outcome = wire.Committed
			}
			check(t, s.Finish(ctx, xid, outcome))
		}
	}
	var entries int64
	check(t, s.Scan(ctx, "entry/", func(key string, value int64) error {
		if _, ok := prepared.Load(must(wire.ParseXID(key[len("entry/"):]))); !ok || value != 1 {
			t.Errorf("%s is %d; prepared: %v", key, value, ok)
		}
		entries++
		return nil
	}))
	if wantValue(t, s, "total", count.Load()); entries != count.Load() {
		t.Errorf("%d entries, want %d", entries, count.Load())
	}
}

func BenchmarkCommit(b *testing.B) {
	s := open(b, startServer(b).Addr)
	b.SetParallelism(16)
	b.ReportAllocs()
	b.ResetTimer()
	b.RunParallel(func(pb *testing.PB) {
		for key := rmtest.NewXID().String(); pb.Next(); {
			if err := begin(b, s, key).commit(b.Context()); err != nil {
				b.Error(err)
			}
		}
	})
}
