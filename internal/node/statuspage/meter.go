package statuspage

import (
	"time"

	"github.com/paxoscommit/paxoscommit/internal/ops/inspect"
	"github.com/paxoscommit/paxoscommit/internal/ops/telemetry"
)

const (
	// Applications send their counts in lumps, so rates are over this many intervals.
	smoothing = 4
	// After a longer interval nobody was watching, and its average is not the present.
	longestInterval = 10 * time.Second
)

// rates are the cluster's, for each second. There is no latency without a commit.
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

// measure takes the totals of the nodes that have answered. It compares each node with
// itself, and only if it answered last time too: the sum over the nodes falls when one
// goes, and leaps when it is back.
func (m *meter) measure(at time.Time, totals map[string]telemetry.Totals) *rates {
	latest, compared := interval{length: at.Sub(m.at)}, false
	for node, now := range totals {
		if before, ok := m.totals[node]; ok {
			latest.gained, compared = latest.gained.Add(now.Sub(before)), true
		}
	}
	m.at, m.totals = at, totals
	if !compared || latest.length > longestInterval {
		m.recent = nil
		return nil
	}
	m.recent = append(m.recent[max(0, len(m.recent)-smoothing+1):], latest)

	var sum telemetry.Totals
	var seconds float64
	for _, i := range m.recent {
		sum, seconds = sum.Add(i.gained), seconds+i.length.Seconds()
	}
	ms := func(q float64) float64 { return float64(sum.Commit.Quantile(q)) / float64(time.Millisecond) }
	return &rates{float64(sum.Committed) / seconds, float64(sum.Aborted+sum.Unknown) / seconds, ms(0.5), ms(0.99)}
}
