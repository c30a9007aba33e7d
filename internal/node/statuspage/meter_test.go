package statuspage

import (
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/ops/telemetry"
)

func TestRatesOutlastNodesThatComeAndGo(t *testing.T) {
	const none = -1
	type counts = map[string]uint64
	var m meter
	for _, reading := range []struct {
		what      string
		second    int64
		committed counts
		want      float64
	}{
		{"the first reading", 0, counts{"n1": 5000, "n2": 9000}, none},
		{"both count", 1, counts{"n1": 5060, "n2": 9040}, 100},
		{"n2 is silent", 2, counts{"n1": 5160}, 100},
		{"n2 is back with its old total", 4, counts{"n1": 5360, "n2": 9500}, 100},
		{"n2 has restarted unseen", 5, counts{"n1": 5450, "n2": 10}, 100},
		{"the load stops", 6, counts{"n1": 5450, "n2": 10}, 80},
		{"and fades", 7, counts{"n1": 5450, "n2": 10}, 60},
		{"and fades", 8, counts{"n1": 5450, "n2": 10}, 25},
		{"and is gone", 9, counts{"n1": 5450, "n2": 10}, 0},
		{"nobody has watched", 600, counts{"n1": 90000, "n2": 10}, none},
		{"somebody does", 601, counts{"n1": 90007, "n2": 10}, 7},
		{"no node answers", 602, counts{}, none},
	} {
		totals := map[string]telemetry.Totals{}
		for node, n := range reading.committed {
			totals[node] = telemetry.Totals{Committed: n}
		}
		got := float64(none)
		if r := m.measure(time.Unix(reading.second, 0), totals); r != nil {
			got = r.Committed
		}
		if got != reading.want {
			t.Errorf("%s: %v commits a second, want %v", reading.what, got, reading.want)
		}
	}
}

func TestLatencyIsOfRecentCommitsOnAllNodes(t *testing.T) {
	var n1, n2 telemetry.Totals
	commit := func(node *telemetry.Totals, n int, took time.Duration) {
		for range n {
			node.Committed++
			node.Commit.Observe(took)
		}
	}
	var m meter
	commit(&n1, 1000, 5*time.Second)
	m.measure(time.Unix(0, 0), map[string]telemetry.Totals{"n1": n1, "n2": n2})
	commit(&n1, 95, 4*time.Millisecond)
	commit(&n2, 5, 400*time.Millisecond)
	n2.Aborted, n2.Unknown = 2, 1
	r := m.measure(time.Unix(1, 0), map[string]telemetry.Totals{"n1": n1, "n2": n2})
	if r.P50Ms < 3 || r.P50Ms > 5 || r.P99Ms < 300 || r.P99Ms > 500 || r.Failed != 3 {
		t.Errorf("got %+v, want a p50 near 4 ms, a p99 near 400 ms and 3 failures", r)
	}
}
