package audit

import (
	"slices"
	"testing"

	"github.com/paxoscommit/paxoscommit/chaos/internal/history"
)

type world struct {
	transfers []history.Transfer
	books     Books
}

// sound has a transfer for each way to end, named after it, and nothing wrong.
func sound() *world {
	w := &world{books: Books{}}
	for _, name := range []string{"a", "b", "c"} {
		w.books[name] = Book{Balances: map[string]int64{}, Markers: map[string]int64{}}
	}
	add := func(tx string, intent history.Intent, outcome history.Kind) {
		w.transfers = append(w.transfers, history.Transfer{Tx: tx, Intent: intent, Outcome: outcome, Legs: []history.Leg{
			{Resource: "a", Account: "1", Delta: -5}, {Resource: "b", Account: "2", Delta: 5},
		}})
	}
	add("committed", history.Commit, history.Committed)
	add("aborted", history.Cancel, history.Aborted)
	add("applied", history.Commit, history.Unknown)
	add("lost", history.Commit, history.Unknown)
	add("failed", history.Fail, history.Unknown)
	w.apply("committed", 0, 1)
	w.apply("applied", 0, 1)
	return w
}

func (w *world) transfer(tx string) *history.Transfer {
	return &w.transfers[slices.IndexFunc(w.transfers, func(t history.Transfer) bool { return t.Tx == tx })]
}

func (w *world) apply(tx string, legs ...int) {
	for _, i := range legs {
		leg := w.transfer(tx).Legs[i]
		w.books[leg.Resource].Markers[tx] += leg.Delta
		w.books[leg.Resource].Balances[leg.Account] += leg.Delta
	}
}

func (w *world) prepare(resource, xid string) {
	book := w.books[resource]
	book.Prepared = append(book.Prepared, xid)
	w.books[resource] = book
}

func TestEachCheckCanFail(t *testing.T) {
	for name, c := range map[string]struct {
		damage func(*world)
		want   []Check
	}{
		"nothing is wrong":       {func(*world) {}, nil},
		"a branch stays":         {func(w *world) { w.prepare("b", "lost.2") }, []Check{Unresolved}},
		"two resources list one": {func(w *world) { w.prepare("a", "lost.2"); w.prepare("b", "lost.2") }, []Check{Unresolved}},
		"one side only":          {func(w *world) { w.apply("lost", 1) }, []Check{Conservation, Atomicity}},
		"two halves that cancel": {func(w *world) { w.apply("lost", 1); w.apply("aborted", 0) }, []Check{Atomicity, Outcome, Atomicity}},
		"a commit is lost":       {func(w *world) { w.transfer("lost").Outcome = history.Committed }, []Check{Outcome}},
		"an abort is applied":    {func(w *world) { w.apply("aborted", 0, 1) }, []Check{Outcome}},
		"failed work is applied": {func(w *world) { w.apply("failed", 0, 1) }, []Check{Validity}},
		"applied twice":          {func(w *world) { w.apply("committed", 0, 1) }, []Check{Marker, Balance, Marker, Balance}},
		"a marker of nobody's":   {func(w *world) { w.books["a"].Markers["unknown"] = 1 }, []Check{Marker}},
		"a marker elsewhere":     {func(w *world) { w.books["c"].Markers["committed"] = 5 }, []Check{Marker}},
		"money appears":          {func(w *world) { w.books["c"].Balances["9"] = 1 }, []Check{Conservation, Balance}},
		"an account vanishes":    {func(w *world) { delete(w.books["a"].Balances, "1") }, []Check{Conservation, Balance}},
		"the wrong account": {func(w *world) {
			w.books["b"].Balances["2"] -= 5
			w.books["b"].Balances["3"] += 5
		}, []Check{Balance, Balance}},
	} {
		w := sound()
		c.damage(w)
		found := Judge(w.transfers, w.books)
		if !slices.EqualFunc(found, c.want, func(v Violation, want Check) bool { return v.Check == want }) {
			t.Errorf("%s: found %v, want %v", name, found, c.want)
		}
	}
}
