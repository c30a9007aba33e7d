package report

import (
	"encoding/xml"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/bench/internal/driver"
	"github.com/paxoscommit/paxoscommit/bench/internal/usage"
)

func round(kind driver.Kind, commits int64, p50 time.Duration) Measurement {
	return Measurement{
		Kind: kind, Result: driver.Result{Committed: commits, Elapsed: 2 * time.Second, P50: p50, P99: 9 * p50},
		Servers: usage.Sample{Syncs: float64(commits) / 4, PeakBytes: []int64{1 << 20, commits << 20}},
	}
}

// expectFiles checks that the report saves a well-formed plot with a line for each series.
func expectFiles(t *testing.T, r *Report, name string, series int) {
	t.Helper()
	paths, err := r.Save(t.TempDir())
	if err != nil || !strings.HasSuffix(paths[1], name) {
		t.Fatalf("saved %v (%v), want %s", paths, err, name)
	}
	text, _ := os.ReadFile(paths[1])
	var svg struct {
		Lines []struct{} `xml:"polyline"`
	}
	if err := xml.Unmarshal(text, &svg); err != nil || len(svg.Lines) != series || strings.Contains(string(text), "NaN") {
		t.Errorf("%d lines (%v), want %d and no NaN in:\n%s", len(svg.Lines), err, series, text)
	}
}

func TestRowsAreMediansAndRatiosPairTheRounds(t *testing.T) {
	r := New(Setting{Workload: "kv", Nodes: 5, Branches: 4, Rounds: 3, DurationS: 2})
	for _, commits := range [][2]int64{{100, 400}, {600, 800}, {200, 200}} {
		r.Add("paxos-commit", 1, round(driver.PaxosCommit, commits[0], 3*time.Millisecond))
		r.Add("2pc", 1, round(driver.TwoPhase, commits[1], 2*time.Millisecond))
	}
	r.Add("2pc", 8, round(driver.TwoPhase, 1e6, time.Millisecond))
	paxos, plain := r.Results[0], r.Results[1]
	if paxos.TPS != 100 || paxos.Min.TPS != 50 || paxos.Max.TPS != 300 || paxos.Syncs != 0.25 || paxos.PeakRSSMiB != 600 || paxos.Committed != 900 {
		t.Errorf("%+v", paxos)
	}
	if got, want := paxos.Against["2pc"], (Ratios{Spread{0.75, 0.25, 1}, Spread{1.5, 1.5, 1.5}}); got != want || len(plain.Against) != 0 {
		t.Errorf("ratios %+v and %+v, want %+v and none", got, plain.Against, want)
	}
	if *paxos.Paper != (Costs{21, 7}) || *plain.Paper != (Costs{11, 5}) {
		t.Errorf("the paper's costs: %+v and %+v", *paxos.Paper, *plain.Paper)
	}
	if text := r.Text(); !strings.Contains(text, "0.750x  [0.250-1.00]") {
		t.Errorf("the ratio is missing from:\n%s", text)
	}
	expectFiles(t, r, "kv-latency.svg", 2)
}

func TestAnOutageLeavesOutTheSlicesThatStraddleIt(t *testing.T) {
	r, m := New(Setting{Workload: "kv", DurationS: 3}), round(driver.TwoPhase, 1, time.Millisecond)
	m.Timeline, m.Outage = []int64{10, 3, 0, 0, 7, 20}, &Outage{KilledS: 0.7, RestartedS: 2.1}
	r.Add("2pc", 1, m)
	if o := r.Results[0].Kill; o.TPSBefore != 20 || o.TPSDuring != 0 || o.TPSAfter != 40 {
		t.Errorf("%+v", o)
	}
	expectFiles(t, r, "kv-kill.svg", 1)
}

func TestASteadyRunSurvivesAnEmptySlice(t *testing.T) {
	r, m := New(Setting{Workload: "null", DurationS: 6}), round(driver.PaxosCommit, 18, time.Millisecond)
	m.Timeline, m.DiskByTenth = []int64{10, 0, 8}, []int64{1000, 50, 4000}
	r.Add("paxos-commit", 1, m)
	if s := r.Results[0].Steady; s.LastAgainstFirst != 0.8 || !slices.Equal(s.DiskBytes, []float64{100, 0, 500}) {
		t.Errorf("%+v", s)
	}
	expectFiles(t, r, "null-steady.svg", 1)
}
