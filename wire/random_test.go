package wire

import (
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/base/limit"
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
func (g generator) name() string             { return strings.Repeat("n", g.IntN(limit.Name+1)) }
func (g generator) incarnation() Incarnation { return Incarnation(g.bits(64)) }
func (g generator) node(int) Node            { return Node{g.name(), g.store(), g.name(), g.name(), g.name()} }
func (g generator) store() StoreID           { return StoreID(g.bits(64)) }
func (g generator) epoch() Epoch             { return Epoch(g.bits(16)) }
func (g generator) ms() int64                { return int64(g.bits(48)) }
func (g generator) count() uint32            { return uint32(g.bits(32)) }
func (g generator) refusal() Refusal         { return Refusal(g.bits(8)) }
func (g generator) mark() Mark               { return Mark{g.incarnation(), g.bits(64)} }
func (g generator) resource(int) Resource    { return Resource{g.name(), g.store(), g.bits(64), g.name()} }
func (g generator) origin() Origin           { return []Origin{{}, {g.bits(64), g.bits(64)}}[g.IntN(2)] }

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
	return ballot.Ballot{Round: g.bits(63), Epoch: uint16(g.epoch()), Node: ballot.Acceptor(g.IntN(ballot.MaxAcceptors)), Boot: uint32(g.bits(32))}
}

func (g generator) roster(n int) []Member {
	return listOf(n, func(i int) Member { return Member{g.branch(i), g.name(), g.store(), g.bits(64), g.origin()} })
}

func (g generator) vote(i int) Vote {
	switch {
	case i > 0:
		return Vote{Instance: g.branch(i), Value: ValuePrepared + Value(g.IntN(2)), Origin: g.origin()}
	case g.flag():
		return Vote{Value: ValuePrepared, Roster: g.roster(1 + g.IntN(3))}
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

func (g generator) accepted(i int) Accepted { return Accepted{g.ballot(), g.vote(i)} }

func (g generator) report(int) Report {
	return Report{g.tx(), g.epoch(), g.ballot(), listOf(g.IntN(3), g.accepted), []Decision{{}, g.decision()}[g.IntN(2)], listOf(g.IntN(3), g.branch)}
}

func (g generator) pull() Pull { return Pull{g.epoch(), g.flag(), []TxID{{}, g.tx()}[g.IntN(2)]} }

// messages returns one message of each kind, in the order of their numbers.
func (g generator) messages() []Message {
	nodes := listOf(g.IntN(3), g.node)
	members := Membership{Tag(g.bits(48)), g.epoch(), nodes, listOf(g.IntN(2), g.node), g.ms()}
	resourceStatus := func(int) ResourceStatus {
		return ResourceStatus{g.name(), g.flag(), g.count(), g.store(), g.count(), g.count()}
	}
	openCase := func(int) Case { return Case{g.tx(), CaseHeld + CaseKind(g.IntN(3))} }
	return []Message{
		Phase1a{g.tx(), g.ballot()},
		Phase1b{g.tx(), g.ballot(), listOf(g.IntN(4), g.accepted)},
		Phase2a{g.tx(), g.ballot(), listOf(g.IntN(4), g.vote), g.epoch()},
		Phase2b{g.tx(), g.ballot(), listOf(g.IntN(4), g.vote), g.epoch()},
		Refused{g.tx(), g.ballot(), g.refusal()},
		Decided{g.tx(), g.decision()},
		Recover{g.tx()},
		Finished{g.tx(), listOf(g.IntN(20), g.branch)},
		Heartbeat{time.Duration(g.bits(64))},
		Pulse{time.Duration(g.bits(64)), g.ms(), g.refusal()},
		Suspect{g.incarnation()},
		Sighting{g.incarnation(), g.flag()},
		Founding{nodes},
		Hello{g.node(0), g.incarnation()},
		Welcome{g.node(0), members, g.flag(), g.ms(), listOf(g.IntN(3), g.resource)},
		StatusRequest{},
		Status{g.count(), listOf(g.IntN(3), resourceStatus), g.epoch(), g.flag(), g.flag(), g.count(), g.refusal(), g.ms(), g.ms(), g.ms()},
		Query{g.tx(), g.flag()},
		g.report(0),
		Forgotten{g.tx()},
		Unfinished{g.name()},
		Resources{listOf(g.IntN(3), g.resource)},
		members,
		Progress{g.epoch(), g.flag(), g.flag(), g.ms(), g.ms(), g.ms(), g.ms(), g.mark(), g.bits(64), g.mark(), g.flag()},
		Keep{g.tx(), g.epoch(), g.decision()},
		Kept{g.tx(), g.epoch()},
		g.pull(),
		Page{g.pull(), g.pull().Before, g.ms(), g.ms(), listOf(g.IntN(2), g.report)},
		Change{g.epoch(), nodes},
		ChangeRefused{g.name()},
		Change1a{g.ballot()},
		Change1b{g.ballot(), g.ballot(), nodes},
		Change2a{g.ballot(), nodes},
		Change2b{g.ballot()},
		Aside{g.name(), []byte("." + g.name())},
		Recall{g.tx(), g.name()},
		Recalled{g.tx(), g.name(), g.epoch(), []Decision{{}, g.decision()}[g.IntN(2)], g.flag()},
		Swept{g.name(), g.store(), g.ms(), listOf(g.IntN(3), openCase)},
		Override{g.tx(), g.name(), Committed + Outcome(g.IntN(2)), g.name()},
		Notice{g.report(0), Decision{Outcome(g.IntN(3)), g.roster(1 + g.IntN(3))}, g.flag()},
	}
}
