package branchset

import (
	"testing"
	"time"
)

func TestVotesLingerOnlyWhileManyQueue(t *testing.T) {
	const ms = time.Millisecond
	for name, c := range map[string]struct {
		atOnce      int
		took        time.Duration
		least, most time.Duration
	}{
		"a lone client on a slow database": {1, 20 * ms, 0, 0},
		"many on databases that keep up":   {32, 2 * ms, 0, 0},
		"many that queue a little":         {32, 5 * ms, 2 * ms, 3 * ms},
		"many that queue for long":         {32, 200 * ms, maxLinger, maxLinger},
	} {
		var p Pacer
		now := time.Unix(1, 0)
		p.beginFinish()
		p.endFinish(now, now.Add(2*ms))
		for range c.atOnce - 1 {
			p.beginFinish()
		}
		for range 200 {
			p.beginFinish()
			p.endFinish(now, now.Add(c.took))
		}
		if got := p.Linger(); got < c.least || got > c.most {
			t.Errorf("%s: %v, want %v to %v", name, got, c.least, c.most)
		}
	}
}
