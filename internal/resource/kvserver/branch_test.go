package kvserver

import (
	"fmt"
	"math"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/resource/kvproto"
)

func TestNothingShowsBeforeItsSync(t *testing.T) {
	r := newRig(t)
	r.wantValue(r.begin("a", "k", 5), 5)
	waiter := r.begin("b", "k", 1)

	prepare := r.ask(kvproto.Prepare, "a")
	r.wantNoReply(prepare)
	r.wantListed(0)
	r.want(r.ask(kvproto.Commit, "a"), kvproto.Busy)
	r.sync()
	r.want(prepare, kvproto.Done)

	commit := r.ask(kvproto.Commit, "a")
	r.wantNoReply(commit)
	r.wantNoReply(waiter)
	r.wantListed(1)
	r.wantStored("k", 0)
	r.want(r.ask(kvproto.Rollback, "a"), kvproto.Busy)
	r.want(r.ask(kvproto.Abandon, "a"), kvproto.Busy)
	r.sync()
	r.want(commit, kvproto.Done)
	r.wantValue(waiter, 6)
	r.wantListed(0)
	r.wantStored("k", 5)
	r.want(r.ask(kvproto.Commit, "a"), kvproto.NotPrepared)
}

func TestOneSyncServesAllThatHasArrived(t *testing.T) {
	r := newRig(t)
	for i := range 100 {
		r.begin(strconv.Itoa(i), strconv.Itoa(i), 1)
	}
	for _, kind := range []kvproto.Kind{kvproto.Prepare, kvproto.Commit} {
		for i := range 100 {
			r.ask(kind, strconv.Itoa(i))
		}
		if n := r.sync(); n != 1 || len(r.replies) != int(r.lastID) {
			t.Fatalf("%d syncs left %d of %d requests answered, want 1 and all", n, len(r.replies), r.lastID)
		}
	}
}

func TestAPrepareAfterARollbackFails(t *testing.T) {
	r := newRig(t)
	r.begin("a", "k", 1)
	r.want(r.ask(kvproto.Abandon, "a"), kvproto.Done)
	r.wantFailure(r.send(message{Kind: kvproto.Prepare, XID: "a", TimeoutMs: 1000}), "rolled back")
	r.wantFailure(r.more("a", "k", 1), "rolled back")
}

func TestARollbackUndoesAPrepareThatIsUnderWay(t *testing.T) {
	r := newRig(t)
	r.begin("a", "k", 1)
	r.ask(kvproto.Prepare, "a")
	rollback := r.ask(kvproto.Abandon, "a")
	r.wantNoReply(rollback)
	r.sync()
	r.want(rollback, kvproto.Done)
	r.wantListed(0)
	loadRig(t, r.db).wantListed(0)
}

func TestOnlyItsOwnerTouchesAWorkingBranch(t *testing.T) {
	r := newRig(t)
	r.begin("a", "k", 1)
	r.wantFailure(r.begin("a", "other", 1), "in use")
	r.wantFailure(r.send(message{Kind: kvproto.Prepare, XID: "a", Owner: 7}), "rolled back")
	r.want(r.send(message{Kind: kvproto.Abandon, XID: "a", Owner: 7}), kvproto.Done)
	r.want(r.ask(kvproto.Commit, "a"), kvproto.NotPrepared)
	r.want(r.ask(kvproto.Rollback, "a"), kvproto.NotPrepared)
	r.commit("a")
	r.wantStored("k", 1)
}

func TestWaitersAreServedInOrder(t *testing.T) {
	r := newRig(t)
	r.begin("holder", "k", 100)
	first, leaver, last := r.begin("first", "k", 1), r.begin("leaver", "k", 2), r.begin("last", "k", 4)
	r.ask(kvproto.Abandon, "leaver")
	r.wantFailure(leaver, "waiting for the lock of branch holder")
	r.ask(kvproto.Abandon, "holder")
	r.wantValue(first, 1)
	r.wantNoReply(last)
	r.commit("first")
	r.wantValue(last, 5)
	r.commit("last")
	if len(r.locks)+len(r.branches)+len(r.from.working) > 0 {
		t.Errorf("left over: %v, %v, %v", r.locks, r.branches, r.from.working)
	}
}

func TestAWaitingBranchCannotPrepare(t *testing.T) {
	r := newRig(t)
	r.begin("a", "k", 1)
	waiter := r.begin("b", "k", 1)
	r.wantFailure(r.ask(kvproto.Prepare, "b"), "still waiting")
	r.want(waiter, kvproto.Failed)
}

func TestADeadlockFailsTheBranchThatWouldCloseIt(t *testing.T) {
	r := newRig(t)
	for _, name := range []string{"a", "b", "c"} {
		r.begin(name, name, 1)
	}
	a, b := r.more("a", "b", 1), r.more("b", "c", 1)
	r.wantFailure(r.more("c", "a", 1), "deadlock")
	r.wantValue(b, 1)
	r.wantNoReply(a)
}

func TestOverflowDropsTheBranch(t *testing.T) {
	r := newRig(t)
	for limit, delta := range map[int64]int64{math.MaxInt64: 1, math.MinInt64: -1} {
		key := fmt.Sprint(limit)
		r.wantValue(r.begin("a", key, limit), limit)
		r.wantValue(r.more("a", key, 0), limit)
		over, back := r.begin("b", key, delta), r.begin("c", key, -delta)
		r.commit("a")
		r.wantFailure(over, "overflows")
		r.wantValue(back, limit-delta)
		r.wantFailure(r.more("c", key, 2*delta), "overflows")
		r.want(r.ask(kvproto.Prepare, "b"), kvproto.Failed)
		r.want(r.ask(kvproto.Prepare, "c"), kvproto.Failed)
	}
}

func TestOnlyUnpreparedWorkEndsByItself(t *testing.T) {
	for name, end := range map[string]func(*rig){
		"timeout": func(*rig) { time.Sleep(time.Hour) },
		"hang-up": func(r *rig) { r.hangUp(r.from) },
	} {
		r := newRig(t)
		synctest.Test(t, func(t *testing.T) {
			r.t = t
			r.begin("prepared", "p", 1)
			r.ask(kvproto.Prepare, "prepared")
			r.begin("working", "w", 1)
			waiter := r.begin("waiting", "p", 1)
			end(r)
			synctest.Wait()
			r.want(waiter, kvproto.Failed)
			if len(r.branches) != 1 || len(r.locks) != 1 || r.locks["p"] == nil {
				t.Errorf("%s left %v and %v, want the prepared branch and its lock", name, r.branches, r.locks)
			}
		})
	}
}

func TestTheLargestBranchesCommitTogether(t *testing.T) {
	r := newRig(t)
	key := func(b, i int) string { return fmt.Sprintf("%0*d", kvproto.MaxKey, b*(maxKeys+1)+i) }
	const branches = 8
	for b := range branches + 1 {
		r.begin(strconv.Itoa(b), key(b, 0), math.MinInt64)
		for i := 1; i < maxKeys; i++ {
			r.wantValue(r.more(strconv.Itoa(b), key(b, i), math.MinInt64), math.MinInt64)
		}
	}
	r.wantFailure(r.more(strconv.Itoa(branches), key(branches, maxKeys), 1), "at most 1024 keys")
	for _, kind := range []kvproto.Kind{kvproto.Prepare, kvproto.Commit} {
		for b := range branches {
			r.ask(kind, strconv.Itoa(b))
		}
		r.sync()
		r = loadRig(t, r.db)
	}
	if got := len(r.counters.values); got != branches*maxKeys {
		t.Errorf("%d counters, want %d", got, branches*maxKeys)
	}
}

func TestBounds(t *testing.T) {
	r := newRig(t)
	r.wantFailure(r.begin("a", "", 1), "a key has 1 to")
	r.wantFailure(r.ask(kvproto.Done, ""), "unknown kind")
	for i := range 1 + maxWaiters {
		r.begin(strconv.Itoa(i), "hot", 1)
	}
	r.wantNoReply(r.lastID)
	r.wantFailure(r.begin("a", "hot", 1), "are waiting")
	for i := 1 + maxWaiters; i < maxBranches; i++ {
		r.wantValue(r.begin(strconv.Itoa(i), strconv.Itoa(i), 1), 1)
	}
	r.wantFailure(r.begin("a", "k", 1), "open branches")

	for i := range kvproto.MaxListed {
		r.ask(kvproto.Prepare, strconv.Itoa(maxBranches-1-i))
	}
	if r.sync(); r.wantListed(kvproto.MaxListed).More {
		t.Error("a listing that holds every branch says that there are more")
	}
	r.ask(kvproto.Prepare, "0")
	if r.sync(); !r.wantListed(kvproto.MaxListed).More {
		t.Error("a listing that lacks a branch says that it is complete")
	}
}
