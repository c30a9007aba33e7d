package rmtest

import (
	"cmp"
	"context"
	"errors"
	"strings"
	"sync/atomic"

	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/internal/lab/faultnet"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// via returns the fixture of an application and a node that connect anew.
func (f *fixture) via(name, addr string) *fixture {
	if f.Connect == nil {
		f.t.Skip("the subject has no Connect")
	}
	s, remote := f.Connect(f.t, name, addr), *f
	remote.Source, remote.Resource, remote.Add = s.Source, s.Resource, s.Add
	return &remote
}

// viaProxy is via for a new proxy in front of the subject's server. The hook may be nil.
func (f *fixture) viaProxy(hook faultnet.Hook) (*fixture, *faultnet.Proxy) {
	proxy, err := faultnet.ListenWith(f.Addr, hook)
	f.must("starting a proxy", err)
	f.t.Cleanup(proxy.Close)
	return f.via(f.Source.Name(), proxy.Addr()), proxy
}

// An attempt is what an application saw of a branch.
type attempt struct {
	outcome      wire.Outcome
	work, finish error
}

func (a attempt) err() error { return cmp.Or(a.work, a.finish) }

// transact adds 1 as the SDK would: the outcome is the intended one only if the
// branch prepares.
func (f *fixture) transact(xid wire.XID, key string, intended wire.Outcome) attempt {
	w, err := f.Source.Begin(f.ctx, xid, long)
	if err != nil {
		return attempt{outcome: wire.Aborted, work: err}
	}
	a := attempt{outcome: intended}
	// An error from Add is swallowed until the branch has had its chance to prepare.
	added := f.Add(f.ctx, w, key, 1)
	a.work = w.Prepare(f.ctx)
	if a.work != nil {
		a.outcome = wire.Aborted
	} else if added != nil {
		f.t.Errorf("a branch was prepared after this: %v", added)
	}
	a.finish = w.Finish(f.ctx, a.outcome)
	return a
}

func longestName(f *fixture) {
	name := strings.Repeat("n", limit.Name)
	remote := f.via(name, f.Addr)
	if got := remote.Source.Name(); got != name {
		f.t.Fatalf("the source is named %q", got)
	}
	b := remote.prepared(NewXID(), f.key, 1)
	b.release()
	f.must("Finish", remote.Resource.Finish(f.ctx, b.xid, wire.Committed))
	f.wantFinished(b, f.key, 1)
}

// Each request of a branch is lost in turn, and each reply, with its connection.
func connectionLostAtEachMessage(f *fixture) {
	const leastMessages = 6 // to add, to prepare and to finish, there and back
	// untilLoss counts down the proxy's reads in both directions. The one that brings it to 0 is lost.
	var untilLoss atomic.Int64
	countDown := func(data []byte) ([]byte, bool) { return data, untilLoss.Add(-1) != 0 }
	remote, _ := f.viaProxy(func(context.Context) (toTarget, toClient faultnet.Filter) { return countDown, countDown })
	for intended := range outcomes {
		for nth := int64(1); ; nth++ {
			// This would also commit whatever the last round left on a connection.
			f.eventually("a branch after the loss", func() error { return remote.transact(NewXID(), newKey(), wire.Committed).err() })
			b, key := &branch{xid: NewXID()}, newKey()
			untilLoss.Store(nth)
			a := remote.transact(b.xid, key, intended)
			lost := untilLoss.Swap(0) <= 0
			if a.finish == nil {
				f.wantListed(b, false)
				f.wantValue(key, outcomes[a.outcome])
			}
			f.sweep(b.xid, key, a.outcome)
			f.wantFinished(b, key, outcomes[a.outcome])
			if !lost {
				f.must("a branch that lost nothing", a.err())
				if nth <= leastMessages {
					f.t.Fatalf("a branch took only %d messages", nth-1)
				}
				break
			}
		}
	}
}

// sweep finishes a branch as the nodes would, until its lock is free: its prepare
// may still be on the way.
func (f *fixture) sweep(xid wire.XID, key string, outcome wire.Outcome) {
	f.t.Helper()
	timeout := short
	f.eventually("freeing the lock", func() error {
		if err := f.Resource.Finish(f.ctx, xid, outcome); err != nil && !errors.Is(err, rm.ErrNotPrepared) {
			return err
		}
		timeout += short
		probe, err := f.tryBegin(NewXID(), timeout)
		if err != nil {
			return err
		}
		return errors.Join(f.Add(f.ctx, probe.work, key, 1000), probe.finish(f.ctx, wire.Aborted))
	})
}

// The other server has no such branch, and nobody may take that for its end.
func anotherServerBehindTheName(f *fixture) {
	remote, proxy := f.viaProxy(nil)
	moveTo := func(target string) {
		proxy.SetTarget(target)
		proxy.CloseConnections()
	}
	keys, branches := map[wire.Outcome]string{}, map[wire.Outcome]*branch{}
	for outcome := range outcomes {
		keys[outcome] = newKey()
		branches[outcome] = remote.prepared(NewXID(), keys[outcome], 1)
	}
	database := remote.list().Store

	moveTo(f.Other(f.t))
	f.eventually("List", func() error {
		l, err := remote.Resource.List(f.ctx)
		if err == nil && l.Store == database {
			f.t.Fatalf("two servers are both database %v", database)
		}
		return err
	})
	for outcome, b := range branches {
		if b.finish(f.ctx, outcome) == nil || remote.Resource.Finish(f.ctx, b.xid, outcome) == nil {
			f.t.Fatalf("a server that never had the branch was believed that it is %v", outcome)
		}
		f.wantListed(b, true)
	}

	moveTo(f.Addr)
	for outcome, b := range branches {
		f.eventually("Finish", func() error { return remote.Resource.Finish(f.ctx, b.xid, outcome) })
		f.wantFinished(b, keys[outcome], outcomes[outcome])
	}
}
