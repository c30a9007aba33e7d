package locks

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/paxoscommit/paxoscommit/wire"
)

const cluster = 7

// tx returns a transaction that is the younger the higher n is.
func tx(n int) wire.TxID {
	return wire.TxID{Cluster: cluster, Epoch: 1, StartMs: int64(n), Caller: wire.CallerSDK, Initiator: 1}
}

// session takes a digit for one of the cluster's transactions, and anything else for an outsider.
// A letter after the digit makes it another session of that transaction.
func session(name string) Session {
	if name[0] >= '0' && name[0] <= '9' {
		return Session{XID: wire.XID{Tx: tx(int(name[0] - '0'))}, Name: "pid " + name}
	}
	return Session{Name: name}
}

// waits reads "1>2 x>1 3>4|5". The last is a wait for a holder that is one of two.
func waits(text string) (all []Wait) {
	for field := range strings.FieldsSeq(text) {
		waiter, holder, _ := strings.Cut(field, ">")
		w := Wait{Waiter: session(waiter), Holder: session(holder)}
		if strings.Contains(holder, "|") {
			w.Holder = Session{Name: "somebody"}
			for name := range strings.SplitSeq(holder, "|") {
				w.OneOf = append(w.OneOf, session(name))
			}
		}
		all = append(all, w)
	}
	return all
}

type policy struct{ doomed, ending wire.TxID }

func (p policy) Ending(id wire.TxID, _ Moment) bool { return id == p.ending }
func (p policy) Doomed(id wire.TxID) bool           { return id == p.doomed }

func look(g *Graph, resource int, text string) { g.Looked(resource, g.Now(), waits(text)) }

func victims(deadlocks []Deadlock) (text string) {
	for _, d := range deadlocks {
		text += fmt.Sprint(d.Victim.StartMs)
	}
	return text
}

func TestVictims(t *testing.T) {
	for name, c := range map[string]struct {
		a, b, want string
		policy
	}{
		"the youngest of two":                  {a: "1>2", b: "2>1", want: "2"},
		"a chain is no cycle":                  {a: "1>2 2>3", b: "3>4"},
		"one that waits for its own branch":    {a: "1>1p", want: "1"},
		"one that its database sees":           {a: "1>2 2>x x>1"},
		"through an outsider":                  {a: "1>x x>2", b: "2>1", want: "2"},
		"outsiders of two databases differ":    {a: "1>x", b: "x>1"},
		"a cycle of outsiders is not ours":     {a: "x>y y>x 1>x"},
		"those behind a cycle are spared":      {a: "1>2 9>1 8>9", b: "2>1", want: "2"},
		"so is one that only queues":           {a: "1>2 1>9 9>2", b: "2>1", want: "2"},
		"two cycles":                           {a: "1>2 3>4", b: "2>1 4>3", want: "24"},
		"one victim breaks two cycles":         {a: "1>3 2>3", b: "3>1 3>2", want: "3"},
		"a doomed one costs nothing":           {a: "1>2", b: "2>1", want: "1", policy: policy{doomed: tx(1)}},
		"one that is ending is not blamed":     {a: "1>2", b: "2>1", policy: policy{ending: tx(2)}},
		"a holder that may be free":            {a: "1>2|3", b: "2>1"},
		"a holder that is stuck whoever it is": {a: "3>1|2", b: "1>3 2>3", want: "3"},
	} {
		g := NewGraph(cluster, []string{"a", "b"})
		for range 2 {
			look(g, 0, c.a)
			look(g, 1, c.b)
		}
		if got, again := g.Deadlocks(c.policy); victims(got) != c.want || len(again) > 0 {
			t.Errorf("%s: the victims are %q and %v need another look, want %q and none", name, victims(got), again, c.want)
		}
	}
}

func TestACycleCountsOnlyIfItsWaitsOverlapped(t *testing.T) {
	g := NewGraph(cluster, []string{"a", "b"})
	expect := func(want string, lookAgain int) {
		t.Helper()
		if got, again := g.Deadlocks(policy{}); victims(got) != want || len(again) != lookAgain {
			t.Fatalf("the victims are %q and %v need another look, want %q and %d", victims(got), again, want, lookAgain)
		}
	}
	// Each wait is seen twice, but the first may have ended before the second began.
	look(g, 0, "1>2")
	look(g, 0, "1>2")
	look(g, 1, "2>1")
	look(g, 1, "2>1")
	expect("", 1) // another look at the second would show nothing more
	look(g, 0, "")
	expect("", 0)
	look(g, 0, "1>2")
	look(g, 1, "2>1")
	expect("", 1)
	look(g, 0, "1>2")
	expect("2", 0)
}

func TestAnUnknownHolderIsNarrowedDown(t *testing.T) {
	g := NewGraph(cluster, []string{"a", "b"})
	for _, inA := range []string{"1>2|3", "1>2|4"} {
		look(g, 0, inA)
		look(g, 1, "2>1")
	}
	got, _ := g.Deadlocks(policy{})
	want := fmt.Sprintf("aborted to break a deadlock: it waited in resource b for %v, which waited in resource a for this transaction", tx(1))
	if len(got) != 1 || got[0].String() != want {
		t.Fatalf("got %v, want %q", got, want)
	}
}

func TestAnotherClustersTransactionIsNeverAVictim(t *testing.T) {
	g := NewGraph(cluster+1, []string{"a"})
	look(g, 0, "1>2 2>1")
	look(g, 0, "1>2 2>1")
	if got, _ := g.Deadlocks(policy{}); len(got) > 0 {
		t.Fatalf("got %v", got)
	}
}

// onCycle is the definition, by brute force.
func onCycle(all []Wait, start wire.TxID) bool {
	reached := []wire.TxID{start}
	for i := 0; i < len(reached); i++ {
		for _, w := range all {
			if holder := w.Holder.XID.Tx; w.Waiter.XID.Tx == reached[i] && holder == start {
				return true
			} else if w.Waiter.XID.Tx == reached[i] && !slices.Contains(reached, holder) {
				reached = append(reached, holder)
			}
		}
	}
	return false
}

func TestRandomGraphsLoseEveryCycleAndNoBystander(t *testing.T) {
	const seed = 1
	rng, found := rand.New(rand.NewPCG(seed, 0)), 0
	for round := range 2000 {
		var text [2]string
		for range rng.IntN(14) {
			text[rng.IntN(2)] += fmt.Sprintf(" %d>%dp", rng.IntN(10), rng.IntN(10))
		}
		g := NewGraph(cluster, []string{"a", "b"})
		for range 2 {
			look(g, 0, text[0])
			look(g, 1, text[1])
		}
		left := waits(text[0] + text[1])
		deadlocks, _ := g.Deadlocks(policy{})
		for _, d := range deadlocks {
			if found++; !onCycle(left, d.Victim) {
				t.Fatalf("seed %d, round %d, %q: %v is on no cycle", seed, round, text, d.Victim)
			}
			left = slices.DeleteFunc(left, func(w Wait) bool { return w.Waiter.XID.Tx == d.Victim })
		}
		for n := range 10 {
			if onCycle(left, tx(n)) {
				t.Fatalf("seed %d, round %d, %q: %d is still deadlocked", seed, round, text, n)
			}
		}
	}
	if found < 1000 {
		t.Fatalf("only %d deadlocks came up", found)
	}
}
