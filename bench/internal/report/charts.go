package report

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"

	"github.com/paxoscommit/paxoscommit/bench/internal/plot"
)

// styles keeps a protocol's look the same in every plot.
var styles = []string{"paxos-commit", "2pc", "2pc-etcd", "floor", "paxos-commit-dead", "paxos-commit-slow"}

func (r *Report) chart() (name string, c plot.Chart) {
	switch first := r.Results[0]; {
	case first.Kill != nil:
		c = r.overTime("Throughput across a kill", func(row *Row) []float64 { return row.Kill.TPS })
		c.Band = &plot.Band{From: first.Kill.KilledS, To: first.Kill.RestartedS, Label: "2PC's coordinator, or node n1, is dead"}
		for i, row := range r.Results {
			if r.Workload != "null" {
				c.Series[i].Name += fmt.Sprintf(": %d branches stay locked", row.Kill.BranchesHeld)
			}
		}
		return "kill", c
	case first.Steady != nil:
		return "steady", r.overTime("Throughput of a steady run", func(row *Row) []float64 { return row.Steady.TPS })
	default:
		return "latency", r.latency()
	}
}

func (r *Report) overTime(title string, timeline func(*Row) []float64) plot.Chart {
	c := plot.Chart{
		Title: title + ", with " + plural(r.Results[0].Clients, "client"), Caption: r.caption(),
		X: plot.Axis{Label: "seconds"}, Y: plot.Axis{Label: "transactions a second"},
	}
	for _, row := range r.Results {
		s := plot.Series{Name: row.Protocol, Style: slices.Index(styles, row.Protocol)}
		tps := timeline(row)
		for i, y := range tps {
			s.Points = append(s.Points, plot.Point{X: (float64(i) + 0.5) * r.DurationS / float64(len(tps)), Y: y})
		}
		c.Series = append(c.Series, s)
	}
	return c
}

func (r *Report) latency() plot.Chart {
	c := plot.Chart{
		Title: "Latency against throughput, by number of clients", Caption: r.caption(),
		X: plot.Axis{Label: "transactions a second", MayBeLog: true}, Y: plot.Axis{Label: "p50 in ms, whisker to p99", MayBeLog: true},
	}
	rows := slices.SortedStableFunc(slices.Values(r.Results), func(a, b *Row) int { return cmp.Compare(a.Clients, b.Clients) })
	for _, row := range rows {
		i := slices.IndexFunc(c.Series, func(s plot.Series) bool { return s.Name == row.Protocol })
		if i < 0 {
			i = len(c.Series)
			c.Series = append(c.Series, plot.Series{Name: row.Protocol, Style: slices.Index(styles, row.Protocol)})
		}
		c.Series[i].Points = append(c.Series[i].Points, plot.Point{X: row.TPS, Y: row.P50Ms, Whisker: row.P99Ms, Label: strconv.Itoa(row.Clients)})
	}
	return c
}
