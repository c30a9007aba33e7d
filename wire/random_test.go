package wire

import (
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/ballot"
)

// A generator draws valid values, of every encoded width.
type generator struct{ *rand.Rand }

func newGenerator(seed uint64) generator { return generator{rand.New(rand.NewPCG(seed, 0))} }

func seeded(t *testing.T) generator {
	seed := rand.Uint64()
	t.Logf("seed %d", seed)
	return newGenerator(seed)
}

func (g generator) bits(n int) uint64 {
	if g.IntN(8) == 0 {
		return 1<<n - 1
	}
	return g.Uint64() >> (64 - g.IntN(n+1))
}

func (g generator) flag() bool               { return g.IntN(2) == 0 }
func (g generator) name() string             { return strings.Repeat("n", g.IntN(MaxName+1)) }
func (g generator) incarnation() Incarnation { return Incarnation(g.bits(64)) }
func (g generator) node(int) Node            { return Node{g.name(), StoreID(g.bits(64))} }

func listOf[T any](n int, item func(i int) T) (items []T) {
	for i := range n {
		items = append(items, item(i))
	}
	return items
}

// branch returns an id that differs for each i.
func (g generator) branch(i int) Instance { return Instance(g.bits(56)<<8 | uint64(i+1)) }

func (g generator) tx() TxID {
	return TxID{
		Cluster: Tag(g.bits(48)), StartMs: int64(g.bits(48)), Initiator: g.incarnation(), Counter: g.bits(48),
		TimeoutMs: uint32(g.bits(32)), Epoch: Epoch(g.bits(16)), Caller: []Caller{CallerSDK, CallerHTTP}[g.IntN(2)],
	}
}

func (g generator) ballot() ballot.Ballot {
	return ballot.Ballot{Round: g.bits(63), Node: ballot.Acceptor(g.IntN(ballot.MaxAcceptors)), Boot: uint32(g.bits(32))}
}

func (g generator) roster(n int) []Member {
	return listOf(n, func(i int) Member { return Member{Branch: g.branch(i), Resource: g.name(), Store: StoreID(g.bits(64))} })
}

func (g generator) vote(i int) Vote {
	switch {
	case i > 0:
		return Vote{Instance: g.branch(i), Value: ValuePrepared + Value(g.IntN(2))}
	case g.flag():
		return Vote{RosterInstance, ValuePrepared, g.roster(1 + g.IntN(3))}
	default:
		return Vote{Instance: RosterInstance, Value: ValueAborted}
	}
}

func (g generator) decision() Decision {
	if g.flag() {
		return Decision{Committed, g.roster(1 + g.IntN(3))}
	}
	return Decision{Outcome: Aborted}
}

// messages returns one message of each kind, in the order of their numbers.
func (g generator) messages() []Message {
	nodes := listOf(g.IntN(ballot.MaxAcceptors+1), g.node)
	return []Message{
		Phase1a{g.tx(), g.ballot()},
		Phase1b{g.tx(), g.ballot(), listOf(g.IntN(4), func(i int) Accepted { return Accepted{g.ballot(), g.vote(i)} })},
		Phase2a{g.tx(), g.ballot(), listOf(g.IntN(4), g.vote)},
		Phase2b{g.tx(), g.ballot(), listOf(g.IntN(4), g.vote)},
		Refused{g.tx(), g.ballot(), Refusal(g.bits(8))},
		Decided{g.tx(), g.decision()},
		Recover{g.tx()},
		Finished{g.tx(), listOf(g.IntN(20), g.branch)},
		Heartbeat{time.Duration(g.bits(64))},
		Pulse{time.Duration(g.bits(64)), int64(g.bits(48))},
		Suspect{g.incarnation()},
		Sighting{g.incarnation(), g.flag()},
		Founding{nodes, g.flag()},
		Hello{g.node(0), g.incarnation()},
		Welcome{
			g.node(0), Membership{Tag(g.bits(48)), Epoch(g.bits(16)), nodes},
			int64(g.bits(48)), listOf(g.IntN(3), func(int) string { return g.name() }),
		},
		StatusRequest{},
		Status{uint32(g.bits(32)), listOf(g.IntN(3), func(int) ResourceStatus {
			return ResourceStatus{g.name(), g.flag(), uint32(g.bits(32))}
		})},
	}
}
