package replica

import (
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/core/sweep"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// timeToFree leaves a dead application's branch to three replicas whose syncs take
// the given time, and returns the virtual time at which it is rolled back.
func timeToFree(t *testing.T, syncTime time.Duration) time.Duration {
	type event struct {
		at  time.Duration
		run func(*Replica)
	}
	var nodes [3]struct {
		*Replica
		inbox     []event
		busyUntil time.Duration
	}
	for a := range ballot.Acceptor(3) {
		nodes[a].Replica = New(config(a, new(emptyStore)))
		nodes[a].Step(peer((a+1)%3), confirming)
	}
	held := map[wire.XID]bool{{Tx: tx, Branch: 1}: true}
	now := time.Millisecond
	for ; len(held) > 0 && now < 10*time.Minute; now += time.Millisecond {
		for a := range ballot.Acceptor(3) {
			n := &nodes[a]
			if now < n.busyUntil {
				continue
			}
			n.Advance(now, startMs+now.Milliseconds(), ballot.All(3))
			n.inbox = slices.DeleteFunc(n.inbox, func(e event) bool {
				if e.at <= now {
					e.run(n.Replica)
				}
				return e.at <= now
			})
			out, err := n.Ready()
			if err != nil {
				t.Fatal(err)
			}
			if n.busyUntil = now; out.Writes() {
				n.busyUntil += syncTime
			}
			for _, s := range out.Sends {
				to := &nodes[s.To.Store-1]
				to.inbox = append(to.inbox, event{n.busyUntil, func(r *Replica) { r.Step(peer(a), s.Message) }})
			}
			for range out.Lists {
				n.inbox = append(n.inbox, event{n.busyUntil, func(r *Replica) {
					_ = r.Listed(0, sweep.Result{Listing: rm.Listing{Branches: slices.Collect(maps.Keys(held))}}) // it has no terms to refuse
				}})
			}
			for _, o := range out.Orders {
				n.inbox = append(n.inbox, event{n.busyUntil, func(r *Replica) { delete(held, o.XID); r.Done(o) }})
			}
		}
	}
	return now
}

func TestSlowDisksStartNoLongDuel(t *testing.T) {
	for _, ms := range []time.Duration{2, 100, 250, 500, 1000, 3000} {
		syncTime := ms * time.Millisecond
		took := timeToFree(t, syncTime)
		t.Logf("syncs of %v: %v", syncTime, took)
		if took > turn+10*syncTime {
			t.Errorf("with syncs of %v, the locks were held for %v", syncTime, took)
		}
	}
}
