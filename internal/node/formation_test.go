package node

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/wire"
)

var names = []string{"n1", "n2", "n3"}

// Whatever is wiped and restarted while messages arrive late, a second membership
// forms only after every store of the first is gone.
func TestOneClusterForms(t *testing.T) {
	type message struct {
		from  ballot.Acceptor
		store wire.StoreID
		wire.Founding
	}
	formedRuns := 0
	for seed := range uint64(2000) {
		rng := rand.New(rand.NewPCG(seed, 0))
		stores, nextStore := []wire.StoreID{1, 2, 3}, wire.StoreID(4)
		nodes := make([]*formation, 3)
		inboxes := make([][]message, 3)
		start := func(a ballot.Acceptor, stored wire.Founding) {
			var err error
			if nodes[a], err = newFormation(names, a, stores[a], stored); err != nil {
				t.Fatalf("seed %d: %v", seed, err)
			}
			inboxes[a] = nil // its connections are new
		}
		for a := range ballot.Acceptor(3) {
			start(a, wire.Founding{})
		}
		var formed []wire.Node
		for range 200 {
			a, b := ballot.Acceptor(rng.IntN(3)), ballot.Acceptor(rng.IntN(3))
			switch step := rng.IntN(100); {
			case step < 1:
				stores[a], nextStore = nextStore, nextStore+1
				start(a, wire.Founding{})
			case step < 6:
				start(a, nodes[a].state)
			case a != b && step < 50:
				inboxes[b] = append(inboxes[b], message{a, stores[a], nodes[a].state})
			case len(inboxes[a]) > 0:
				m := inboxes[a][rng.IntN(len(inboxes[a]))]
				if changed, _ := nodes[a].hear(m.from, m.store, m.Founding); !changed || !nodes[a].state.Formed {
					continue
				}
				founders := nodes[a].state.Founders
				if !slices.Equal(formed, founders) && slices.ContainsFunc(formed, func(n wire.Node) bool { return slices.Contains(founders, n) }) {
					t.Fatalf("seed %d: %v formed after %v", seed, founders, formed)
				}
				formed = founders
			}
		}
		if formed != nil {
			formedRuns++
		}
	}
	if formedRuns < 1000 {
		t.Errorf("a cluster formed in only %d runs", formedRuns)
	}
}

func TestFormationRefuses(t *testing.T) {
	cluster := wire.Founding{Founders: []wire.Node{{Name: "n1", Store: 1}, {Name: "n2", Store: 2}, {Name: "n3", Store: 3}}, Formed: true}
	for name, c := range map[string]struct {
		names  []string
		store  wire.StoreID
		stored wire.Founding
		want   string
	}{
		"a wiped store":          {names, 9, wire.Founding{}, "must not vote"},
		"a copy from before":     {names, 1, wire.Founding{}, "must not vote"},
		"another node's store":   {names, 2, cluster, "another node's"},
		"a node dropped by hand": {names[:1], 1, cluster, "does not change the acceptor set"},
		"another list of nodes":  {[]string{"n1", "n2", "n4"}, 9, wire.Founding{}, "this configuration has"},
	} {
		f, err := newFormation(c.names, 0, c.store, c.stored)
		if err == nil {
			_, err = f.hear(1, 2, cluster)
		}
		if err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: got %v, want %q", name, err, c.want)
		}
	}
}
