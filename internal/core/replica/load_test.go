package replica

import (
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

func TestABacklogOfRecoveriesFloodsNoPeerAndHoldsUpNoLock(t *testing.T) {
	r := newRig(t, 0)
	large := wire.Phase2a{Tx: tx, Epoch: 1, Votes: []wire.Vote{{Value: wire.ValuePrepared, Roster: make([]wire.Member, wire.MaxBranches)}}}
	asked := func(out Output) map[wire.TxID]bool {
		ids := map[wire.TxID]bool{}
		for _, s := range out.Sends {
			if m, ok := s.Message.(wire.Phase1a); ok {
				ids[m.Tx] = true
			}
		}
		return ids
	}
	led := asked(r.round(func() {
		r.Step(peer(1), wire.Pulse{Sent: r.now - time.Second, WallMs: startMs})
		r.Step(peer(2), wire.Pulse{Sent: r.now - time.Second, WallMs: startMs})
		for large.Tx.Counter = range 1000 {
			r.Step(app, large)
			r.Step(app, wire.Recover{Tx: large.Tx})
		}
	}))
	if len(led) < 10 || len(led) > 50 {
		t.Errorf("it leads %d recoveries of the largest roster at once", len(led))
	}

	late := tx
	late.StartMs -= time.Minute.Milliseconds()
	if led := asked(r.round(func() { r.list(rm.Listing{Branches: []wire.XID{{Tx: late, Branch: 1}}}) })); !led[late] {
		t.Error("a prepared branch waits behind them")
	}
	if again := r.leadsAfter(func() {}); again < time.Second {
		t.Errorf("with peers that take a second to answer, it asks again after %v", again)
	}
}
