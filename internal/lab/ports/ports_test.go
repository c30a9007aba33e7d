package ports

import (
	"net"
	"slices"
	"testing"
)

func reserve(t *testing.T) *Block {
	t.Helper()
	block, err := Reserve()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(block.Release)
	return block
}

func TestBlocksOfPortsNeverOverlap(t *testing.T) {
	// With this many, a choice that ignored the others would collide 4 times in 5.
	taken := map[int]bool{}
	for range 30 {
		block := reserve(t)
		if taken[block.Base] || block.Base%100 != 0 {
			t.Fatalf("got the block at %d after %v", block.Base, taken)
		}
		taken[block.Base] = true
	}
}

func TestPortsAreNotEphemeral(t *testing.T) {
	first, last := ephemeralRange()
	if first < lowestPort+BlockSize && last > highestPort-2*BlockSize {
		t.Skip("every block has ephemeral ports on this machine")
	}
	for range 50 {
		block := reserve(t)
		if block.Base <= last && first <= block.Port(BlockSize-1) {
			t.Errorf("the block at %d has ports within %d to %d", block.Base, first, last)
		}
		block.Release()
	}
}

func TestEphemeralBlocksAreALastResort(t *testing.T) {
	for _, c := range []struct{ first, last, outside, all int }{
		{32768, 60999, 227 + 45, 227 + 45},
		{32768, 65535, 227, 227},
		{1024, 60999, 45, 45},
		{10500, 65535, 5, 555},
		{1024, 65535, 0, 555},
	} {
		bases := candidates(c.first, c.last)
		ephemeral := func(base int) bool { return base <= c.last && c.first < base+BlockSize }
		if len(bases) != c.all || slices.ContainsFunc(bases[:c.outside], ephemeral) || slices.Max(bases)+BlockSize-1 > highestPort {
			t.Errorf("%+v: the candidates are %v", c, bases)
		}
	}
}

func TestABlockWithAPortInUseIsRefused(t *testing.T) {
	block := reserve(t)
	udp, err := net.ListenPacket("udp", block.Address(BlockSize-1))
	if err != nil {
		t.Fatal(err)
	}
	defer udp.Close()
	block.Release()
	if again, err := reserveAt(block.Base); err == nil {
		again.Release()
		t.Error("it was reserved")
	}
}
