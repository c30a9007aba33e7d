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
		start := func(a ballot.Acceptor, stored []wire.Node) {
			var err error
			if nodes[a], err = newFormation(names, wire.Node{Name: names[a], Store: stores[a]}, stored); err != nil {
				t.Fatalf("seed %d: %v", seed, err)
			}
			inboxes[a] = nil // its connections are new
		}
		for a := range ballot.Acceptor(3) {
			start(a, nil)
		}
		var formed []wire.Node
		for range 200 {
			a, b := ballot.Acceptor(rng.IntN(3)), ballot.Acceptor(rng.IntN(3))
			switch roll := rng.IntN(100); {
			case roll < 1:
				stores[a], nextStore = nextStore, nextStore+1
				start(a, nil)
			case roll < 6:
				start(a, nodes[a].founders)
			case a != b && roll < 50:
				inboxes[b] = append(inboxes[b], message{a, stores[a], wire.Founding{Founders: nodes[a].founders}})
			case len(inboxes[a]) > 0:
				m := inboxes[a][rng.IntN(len(inboxes[a]))]
				if err := nodes[a].receive(wire.Node{Name: names[m.from], Store: m.store}, m.Founding); err != nil || !nodes[a].formed() {
					continue
				}
				founders := nodes[a].founders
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
	founders := []wire.Node{{Name: "n1", Store: 1}, {Name: "n2", Store: 2}, {Name: "n3", Store: 3}}
	for name, c := range map[string]struct {
		names    []string
		store    wire.StoreID
		recorded []wire.Node
		want     string
	}{
		"a wiped store":          {names, 9, nil, "replaced while the cluster was forming"},
		"a node dropped by hand": {names[:1], 1, founders, "the configuration has"},
		"another list of nodes":  {[]string{"n1", "n2", "n4"}, 9, nil, "this configuration has"},
		"an even number":         {names[:2], 1, nil, "odd number"},
	} {
		f, err := newFormation(c.names, wire.Node{Name: "n1", Store: c.store}, c.recorded)
		if err == nil {
			err = f.receive(founders[1], wire.Founding{Founders: founders})
		}
		if err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: got %v, want %q", name, err, c.want)
		}
	}
}
