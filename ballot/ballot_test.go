package ballot

import (
	"bytes"
	"encoding/binary"
	"math"
	"math/rand/v2"
	"testing"
)

func seeded(t *testing.T) *rand.Rand {
	seed := rand.Uint64()
	t.Logf("seed %d", seed)
	return rand.New(rand.NewPCG(seed, 0))
}

// randomBallot draws from few values, so that fields often tie.
func randomBallot(rng *rand.Rand) Ballot {
	return Ballot{
		Round: []uint64{0, 1, 2, 1 << 32, math.MaxInt64, math.MaxUint64}[rng.IntN(6)],
		Epoch: []uint16{0, 1, math.MaxUint16}[rng.IntN(3)],
		Node:  Acceptor(rng.IntN(MaxAcceptors)),
		Boot:  []uint32{0, 1, 2, math.MaxUint32}[rng.IntN(4)],
	}
}

func digits(b Ballot) []byte {
	return binary.BigEndian.AppendUint32(append(binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint64(nil, b.Round), b.Epoch), byte(b.Node)), b.Boot)
}

// Matching the order of byte strings makes the order total and transitive.
func TestOrderIsByRoundThenEpochThenNodeThenBoot(t *testing.T) {
	rng := seeded(t)
	for range 20_000 {
		a, b := randomBallot(rng), randomBallot(rng)
		if want := bytes.Compare(digits(a), digits(b)); a.Compare(b) != want || a.Less(b) != (want < 0) {
			t.Fatalf("%v against %v: Compare %d and Less %v, want %d", a, b, a.Compare(b), a.Less(b), want)
		}
		if (Ballot{}).Less(a) == a.IsZero() {
			t.Fatalf("ballot 0 must come before every other, and IsZero of %v is %v", a, a.IsZero())
		}
	}
}

func TestString(t *testing.T) {
	for b, want := range map[Ballot]string{{}: "0", {Round: 7, Node: 2, Boot: 31}: "7.2.31", {Boot: 1}: "0.0.1"} {
		if b.String() != want {
			t.Errorf("got %q, want %q", b, want)
		}
	}
}

func TestSourcesNeverRepeatAcrossNodesAndBoots(t *testing.T) {
	rng := seeded(t)
	var sources [MaxAcceptors]Source
	var boots [MaxAcceptors]uint32
	for node := range sources {
		sources[node] = NewSource(Acceptor(node), 0)
	}
	issued, seen := []Ballot{{}}, map[Ballot]bool{{}: true}
	for range 20_000 {
		node := Acceptor(rng.IntN(MaxAcceptors))
		if rng.IntN(10) == 0 {
			boots[node]++
			sources[node] = NewSource(node, boots[node])
		}
		above := issued[rng.IntN(2)*rng.IntN(len(issued))]
		b := sources[node].Next(above)
		if seen[b] || !above.Less(b) || b.Node != node || b.Boot != boots[node] {
			t.Fatalf("boot %d of node %d issued %v above %v; issued before: %v", boots[node], node, b, above, seen[b])
		}
		issued, seen[b] = append(issued, b), true
	}
}

func TestNextPassesTheHighestRoundThatAPeerMaySend(t *testing.T) {
	s, above := NewSource(0, 0), Ballot{Round: math.MaxInt64, Node: MaxAcceptors - 1, Boot: math.MaxUint32}
	if b := s.Next(above); !above.Less(b) {
		t.Errorf("%v is not above %v", b, above)
	}
}
