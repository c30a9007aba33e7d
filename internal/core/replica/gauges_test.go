package replica

import (
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

func TestOfALostResourceOnlyWhatWasInDoubtStaysSo(t *testing.T) {
	for listings, want := range map[int]int{1: 0, 10: 1} {
		r := newRig(t, 0)
		for range listings {
			r.now += 9 * Tick
			r.round(func() {
				r.Step(app, wire.Heartbeat{})
				r.list(rm.Listing{Store: 5, Complete: true, Branches: []wire.XID{{Tx: tx, Branch: 1}}})
			})
			r.round(r.hurrySweeps)
		}
		r.round(func() { r.sweeps[0].Failed(r.now) })
		r.now += time.Hour
		g := r.Gauges(func(int) time.Duration { return time.Hour })
		if got := g.Resources[0].Branches; got != want || len(r.Doubts()) != want {
			t.Errorf("after %d listings: the gauge has %d, and the doubts are %v; want %d", listings, got, r.Doubts(), want)
		}
	}
}
