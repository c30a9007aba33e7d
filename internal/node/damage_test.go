package node

import (
	"context"
	"log/slog"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A witness is another store at each listing, and gives every branch one fate.
type witness struct {
	rm.Resource
	stores []wire.StoreID
	term   uint64
	fate   wire.Outcome
}

func (w *witness) List(context.Context) (l rm.Listing, _ error) {
	l.Store, l.History.Term, w.stores = w.stores[0], w.term, w.stores[1:]
	return l, nil
}

func (w *witness) Fate(context.Context, uint64) (wire.Outcome, error) { return w.fate, nil }

func TestDamageIsCountedOnceAndOnlyOnTheWordOfTheRightStore(t *testing.T) {
	gone := replica.Vanished{Branch: wire.Member{Branch: 1, Store: 5, Serial: 700}, Due: wire.Committed}
	for name, c := range map[string]struct {
		witness
		want uint32
	}{
		"against the outcome": {witness{stores: []wire.StoreID{5, 5}, fate: wire.Aborted}, 1},
		"in agreement":        {witness{stores: []wire.StoreID{5, 5}, fate: wire.Committed}, 0},
		"it cannot tell":      {witness{stores: []wire.StoreID{5, 5}}, 0},
		"another store":       {witness{stores: []wire.StoreID{6, 6}, fate: wire.Aborted}, 0},
		"another term":        {witness{stores: []wire.StoreID{5, 5}, term: 2, fate: wire.Aborted}, 0},
		"another before":      {witness{stores: []wire.StoreID{6, 5}, fate: wire.Aborted}, 0},
		"another after":       {witness{stores: []wire.StoreID{5, 6}, fate: wire.Aborted}, 0},
	} {
		n, r := node{log: slog.New(slog.DiscardHandler)}, resource{Resource: &c.witness}
		changes := c.stores[0] != c.stores[1] // which fails the examination, so that it is repeated
		if got, err := n.examine(t.Context(), &r, []replica.Vanished{gone, gone}); (err != nil) != changes || got != c.want {
			t.Errorf("%s: %d are counted, want %d: %v", name, got, c.want, err)
		}
	}
}
