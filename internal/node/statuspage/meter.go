package statuspage

import (
	"time"

	"github.com/paxoscommit/paxoscommit/internal/ops/inspect"
	"github.com/paxoscommit/paxoscommit/internal/ops/telemetry"
)

const (
	// smoothing is how many intervals the rates are averaged over, because applications send
	// their statistics in bursts.
	smoothing = 4
	// An interval longer than longestInterval means that nobody had the page open. Its average
	// says little about the present, so it is dropped.
	longestInterval = 10 * time.Second
)

// rates are the whole cluster's transactions per second, and the latency of its commits. The
// latencies are left out if nothing has committed.
type rates struct {
	Committed float64 `json:"committed"`
	Failed    float64 `json:"failed"` // aborted or unknown
	P50Ms     float64 `json:"p50_ms,omitempty"`
	P99Ms     float64 `json:"p99_ms,omitempty"`
}

// A meter turns the nodes' totals into rates. It is not safe for concurrent use.
type meter struct {
	at     time.Time
	totals map[string]telemetry.Totals
	recent []interval
}

type interval struct {
	length time.Duration
	gained telemetry.Totals
}

func totalsOf(o inspect.Overview) map[string]telemetry.Totals {
	totals := make(map[string]telemetry.Totals)
	for _, n := range o.Nodes {
		if n.Totals != nil {
			totals[n.Name] = *n.Totals
		}
	}
	return totals
}

// measure takes the totals of the nodes that have answered, and returns nil if it has nothing to
// compare them with. It compares each node with its own previous totals. Comparing sums would
// not do, because the sum falls when a node goes silent and leaps when it is back.
func (m *meter) measure(at time.Time, totals map[string]telemetry.Totals) *rates {
	latest := interval{length: at.Sub(m.at)}
	compared := false
	for node, now := range totals {
		if before, ok := m.totals[node]; ok {
			latest.gained = latest.gained.Add(now.Sub(before))
			compared = true
		}
	}
	m.at = at
	m.totals = totals
	if !compared || latest.length > longestInterval {
		m.recent = nil
		return nil
	}
	m.recent = append(m.recent[max(0, len(m.recent)-smoothing+1):], latest)

	var sum telemetry.Totals
	var seconds float64
	for _, i := range m.recent {
		sum = sum.Add(i.gained)
		seconds += i.length.Seconds()
	}
	ms := func(q float64) float64 { return float64(sum.Commit.Quantile(q)) / float64(time.Millisecond) }
	return &rates{
		Committed: float64(sum.Committed) / seconds,
		Failed:    float64(sum.Aborted+sum.Unknown) / seconds,
		P50Ms:     ms(0.5),
		P99Ms:     ms(0.99),
	}
}
