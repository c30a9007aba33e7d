package replica

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/wire"
)

// answer returns the replica's refusal of the votes under another id, or zero.
func (r *rig) answer(change func(*wire.TxID)) wire.Refusal {
	r.t.Helper()
	m := votes
	change(&m.Tx)
	for _, s := range r.round(func() { r.Step(app, m) }).Sends {
		switch reply := s.Message.(type) {
		case wire.Refused:
			return reply.Reason
		case wire.Phase2b:
			return 0
		}
	}
	r.t.Fatal("no answer")
	return 0
}

func TestLimitsOnIDs(t *testing.T) {
	r := newRig(t, 0)
	r.round(func() { r.Step(peer(1), wire.Progress{Epoch: 1, SealMs: startMs}) })
	for name, c := range map[string]struct {
		change func(*wire.TxID)
		want   wire.Refusal
	}{
		"at the fence":        {func(id *wire.TxID) { id.StartMs -= 30_000 }, 0},
		"below it":            {func(id *wire.TxID) { id.StartMs -= 30_001 }, wire.RefusedSealed},
		"the longest lead":    {func(id *wire.TxID) { id.StartMs += limit.Lead.Milliseconds() }, 0},
		"a minute more":       {func(id *wire.TxID) { id.StartMs += (limit.Lead + time.Minute).Milliseconds() }, wire.RefusedFuture},
		"the longest timeout": {func(id *wire.TxID) { id.TimeoutMs = uint32(limit.Timeout.Milliseconds()) }, 0},
		"a longer one":        {func(id *wire.TxID) { id.TimeoutMs = uint32(limit.Timeout.Milliseconds()) + 1 }, wire.RefusedFuture},
		"another cluster's":   {func(id *wire.TxID) { id.Cluster++ }, wire.RefusedForeign},
	} {
		if got := r.answer(c.change); got != c.want {
			t.Errorf("%s: %v, want %v", name, got, c.want)
		}
	}
}

func TestANodeWarnsCallersOffBeforeItRefusesVotes(t *testing.T) {
	r := newRig(t, 0)
	out := r.round(func() {
		for m := votes; m.Tx.Counter < limit.Open*4/5; m.Tx.Counter++ {
			r.Step(app, m)
		}
		r.Step(app, wire.Heartbeat{})
	})
	warned := slices.ContainsFunc(out.Sends, func(s Send) bool {
		pulse, _ := s.Message.(wire.Pulse)
		return pulse.Refusing == wire.RefusedFull
	})
	if refusal := r.answer(func(id *wire.TxID) { id.Counter = limit.Open }); !warned || refusal != 0 {
		t.Fatalf("it has warned: %v, and refuses a vote: %v", warned, refusal)
	}
}

func TestAFullNodeStillFinishesWhatItHas(t *testing.T) {
	for want, fill := range map[wire.Refusal]func(*rig){
		wire.RefusedDisk: func(r *rig) { r.SetDiskLow(true) },
		wire.RefusedFull: func(r *rig) {
			for m := votes; m.Tx.Counter < limit.Open; m.Tx.Counter++ {
				r.Step(app, m)
			}
		},
	} {
		r := newRig(t, 0)
		r.round(func() { r.Step(app, votes); fill(r) })
		unknown := tx
		unknown.Counter = limit.Open
		if got := r.answer(func(id *wire.TxID) { *id = unknown }); got != want || r.Status().Refusing != want {
			t.Errorf("a new transaction: %v, want %v", got, want)
		}
		if got := r.answer(func(*wire.TxID) {}); got != 0 {
			t.Errorf("an open one: %v", got)
		}
		if !sent[wire.Phase1a](r.round(func() { r.Step(app, wire.Recover{Tx: unknown}) })) {
			t.Errorf("%v, and it recovers nothing", want)
		}
	}
}

func TestAJumpAheadCutsNoRetentionShort(t *testing.T) {
	const day = 86_400_000
	var h horizon
	h.observe(time.Minute, startMs, time.Hour)
	for now := 2 * time.Minute; now <= 61*time.Minute; now += time.Minute {
		right := startMs + (now - time.Minute).Milliseconds()
		if h.observe(now, right+day, time.Hour); h.ms != right-time.Hour.Milliseconds() {
			t.Fatalf("after %v the horizon is %d ms behind", now, right-h.ms)
		}
	}
}

func TestChangesThatAreRefused(t *testing.T) {
	n := func(store wire.StoreID) wire.Node { return wire.Node{Name: store.String(), Store: store} }
	for want, change := range map[string]wire.Change{
		"this node is in epoch 1":  {Epoch: 2, Nodes: []wire.Node{n(1)}},
		"1 to 7 nodes":             {Epoch: 1},
		"only 1 of the 2":          {Epoch: 1, Nodes: []wire.Node{n(1), n(2)}},
		"not in touch":             {Epoch: 1, Nodes: []wire.Node{n(1), n(3), n(9)}},
		"has been a member before": {Epoch: 1, Nodes: []wire.Node{n(1), n(3), n(5)}},
		"shares its name":          {Epoch: 1, Nodes: []wire.Node{n(1), n(3), n(3)}},
		"":                         {Epoch: 1, Nodes: []wire.Node{n(1), n(2), n(4)}},
	} {
		r := newRig(t, 0) // store 2 is down
		r.round(func() {
			r.Step(Party{Store: 4}, wire.Progress{Epoch: 1, Fresh: true})
			r.Step(Party{Store: 5}, wire.Progress{Epoch: 1})
			if err := r.Change(change); (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
				t.Errorf("%v: got %v, want %q", change, err, want)
			}
		})
	}
}
