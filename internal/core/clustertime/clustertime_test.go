package clustertime

import (
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/wire"
)

func TestOneWrongClockIsOutvoted(t *testing.T) {
	const right, day = 1_800_000_000_000, 86_400_000
	for _, wrong := range []int64{right - day, right + day} {
		var c Clock
		c.Observe(time.Second, 0, wrong)
		c.Observe(time.Second, 1, right)
		if c.EarliestMs(time.Second) > right || c.LatestMs(time.Second) < right {
			t.Error("with two readings, the right time is outside the doubt")
		}
		c.Observe(time.Second, 2, right)
		if got := c.EarliestMs(3 * time.Second); got != right+2000 {
			t.Errorf("off by %d ms", got-right-2000)
		}
	}
}

func TestAStalePulseIsIgnored(t *testing.T) {
	var c Clock
	c.Pulse(0, 0, wire.Pulse{WallMs: 5000})
	c.Pulse(time.Minute, 0, wire.Pulse{Sent: time.Second, WallMs: 6000})
	if got := c.EarliestMs(time.Minute); got != 65_000 {
		t.Errorf("got %d ms, want 65000", got)
	}
}
