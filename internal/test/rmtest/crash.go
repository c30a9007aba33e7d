package rmtest

import "github.com/paxoscommit/paxoscommit/wire"

// crash has a branch in each state when the server goes down.
func crash(f *fixture) {
	database := f.list().Store
	keys := make(map[*branch]string)
	with := func(state func(wire.XID, string, int64) *branch) *branch {
		key := newKey()
		b := state(NewXID(), key, 1)
		keys[b] = key
		return b
	}
	toCommit, toRollBack := with(f.prepared), with(f.prepared)
	toCommit.release()
	toRollBack.release()
	rolledBack := with(f.prepared)
	f.must("Finish", rolledBack.finish(f.ctx, wire.Aborted))
	byApplication, byNode := with(f.prepared), with(f.prepared)
	byNode.release()
	unprepared := with(f.working)
	f.must("Finish", byApplication.finish(f.ctx, wire.Committed))
	f.must("Finish", f.Resource.Finish(f.ctx, byNode.xid, wire.Committed))

	f.Restart(f.t)

	if unprepared.work.Prepare(f.ctx) == nil {
		f.t.Fatal("work that the crash had lost was prepared")
	}
	_ = unprepared.finish(f.ctx, wire.Aborted) // it may not know what became of its Prepare
	f.awaitConnections()
	if got := f.list().Store; got != database {
		f.t.Fatalf("the database was %v before the crash, and is %v", database, got)
	}
	for _, b := range []*branch{toCommit, toRollBack} {
		f.wantListed(b, true)
		f.wantValue(keys[b], 0)
		f.wantLocked(keys[b])
	}
	f.must("Finish", f.Resource.Finish(f.ctx, toCommit.xid, wire.Committed))
	f.must("Finish", f.Resource.Finish(f.ctx, toRollBack.xid, wire.Aborted))
	for b, want := range map[*branch]int64{toCommit: 1, byApplication: 1, byNode: 1, toRollBack: 0, rolledBack: 0, unprepared: 0} {
		f.wantFinished(b, keys[b], want)
	}
	if got := f.begin(NewXID(), long).work.Store(); got != database {
		f.t.Fatalf("branches were in database %v before the crash, and are in %v", database, got)
	}
}

func (f *fixture) awaitConnections() {
	f.t.Helper()
	f.eventually("List", func() error {
		_, err := f.Resource.List(f.ctx)
		return err
	})
	f.eventually("Begin", func() error {
		b, err := f.tryBegin(NewXID(), long)
		if err != nil {
			return err
		}
		return b.finish(f.ctx, wire.Aborted)
	})
	f.eventually("Read", func() error {
		_, err := f.Read(f.ctx, f.key)
		return err
	})
}
