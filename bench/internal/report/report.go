// Package report turns a benchmark's measurements into rows, tables and plots.
package report

import (
	"encoding/json"
	"math"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/paxoscommit/paxoscommit/bench/internal/driver"
	"github.com/paxoscommit/paxoscommit/bench/internal/usage"
)

// A Setting is what all the rows of a run share.
type Setting struct {
	Workload  string  `json:"workload"`
	Nodes     int     `json:"nodes"`
	Branches  int     `json:"branches"`
	Rounds    int     `json:"rounds"`
	DurationS float64 `json:"duration_s"`
	WarmupS   float64 `json:"warmup_s"`
	DelayMs   float64 `json:"delay_ms"`
	Rate      float64 `json:"rate"`               // 0 for a closed loop
	Accounts  int     `json:"accounts,omitempty"` // that the clients share; 0 if each has its own
}

// A Report has a row for each protocol and number of clients.
type Report struct {
	Setting
	Platform string   `json:"platform"`
	CPUs     int      `json:"cpus"`
	Results  []*Row   `json:"results"`
	Warnings []string `json:"warnings,omitempty"`
}

// New returns a report with no rows.
func New(s Setting) *Report {
	return &Report{Setting: s, Platform: runtime.GOOS + "/" + runtime.GOARCH, CPUs: runtime.NumCPU()}
}

// A Measurement is one round of one row.
type Measurement struct {
	Kind driver.Kind
	driver.Result
	Servers     usage.Sample
	Outage      *Outage // of a run with a kill
	DiskByTenth []int64 // of a steady run
}

// Figures are those of one round, or their medians. Servers are the nodes, the
// coordinator or etcd's members, never the resources.
type Figures struct {
	TPS    float64 `json:"tps"`
	P50Ms  float64 `json:"p50_ms"`
	P99Ms  float64 `json:"p99_ms"`
	P999Ms float64 `json:"p999_ms"`
	MaxMs  float64 `json:"max_ms"`

	Messages    float64 `json:"messages_per_tx"`
	Records     float64 `json:"forced_writes_per_tx"`
	Syncs       float64 `json:"syncs_per_tx"`
	DiskBytes   float64 `json:"disk_bytes_per_tx"`
	DriverCPUUs float64 `json:"driver_cpu_us_per_tx"`
	ServerCPUUs float64 `json:"server_cpu_us_per_tx"`
}

func (f *Figures) each() []*float64 {
	return []*float64{&f.TPS, &f.P50Ms, &f.P99Ms, &f.P999Ms, &f.MaxMs, &f.Messages, &f.Records, &f.Syncs, &f.DiskBytes, &f.DriverCPUUs, &f.ServerCPUUs}
}

// A Row is one protocol with one number of clients.
type Row struct {
	Protocol string `json:"protocol"`
	Clients  int    `json:"clients"`
	Figures
	Min        Figures   `json:"min"`
	Max        Figures   `json:"max"`
	Rounds     []Figures `json:"rounds"`
	PeakRSSMiB float64   `json:"peak_rss_mib"` // of any one server, in any round

	// Totals over the rounds.
	Committed int64 `json:"committed"`
	Aborted   int64 `json:"aborted"`
	Unknown   int64 `json:"unknown"`
	Unstarted int64 `json:"unstarted"`
	Retries   int64 `json:"retries,omitempty"`

	Against map[string]Ratios `json:"against,omitempty"`
	Paper   *Costs            `json:"paper,omitempty"`
	Steady  *Steady           `json:"steady,omitempty"`
	Kill    *Outage           `json:"kill,omitempty"`

	kind driver.Kind
}

// Ratios divide a row's figures by another protocol's, round by round.
type Ratios struct {
	TPS Spread `json:"tps"`
	P50 Spread `json:"p50"`
}

// A Spread sums up a figure over the rounds.
type Spread struct {
	Median float64 `json:"median"`
	Min    float64 `json:"min"`
	Max    float64 `json:"max"`
}

// Costs are the paper's for one transaction.
type Costs struct {
	Messages     int `json:"messages"`
	ForcedWrites int `json:"forced_writes"`
}

// Add adds a round to its row, and returns its figures.
func (r *Report) Add(protocol string, clients int, m Measurement) Figures {
	row := r.row(protocol, clients)
	if row == nil {
		row = &Row{Protocol: protocol, Clients: clients, Paper: r.paper(m.Kind), kind: m.Kind}
		r.Results = append(r.Results, row)
	}
	f := figuresOf(m)
	row.Rounds = append(row.Rounds, f)
	row.Committed += m.Committed
	row.Aborted += m.Aborted
	row.Unknown += m.Unknown
	row.Retries += m.Retries
	row.Unstarted += m.Unstarted
	for _, peak := range m.Servers.PeakBytes {
		row.PeakRSSMiB = max(row.PeakRSSMiB, mib(peak))
	}
	row.Steady = steadyOf(m, r.DurationS)
	row.Kill = outageOf(m, r.DurationS)
	row.summarise()
	for _, other := range r.Results {
		r.compare(other)
	}
	return f
}

func (r *Report) row(protocol string, clients int) *Row {
	for _, row := range r.Results {
		if row.Protocol == protocol && row.Clients == clients {
			return row
		}
	}
	return nil
}

// paper is from Gray and Lamport, for N resource managers and 2F+1 acceptors.
func (r *Report) paper(kind driver.Kind) *Costs {
	n, f := r.Branches, r.Nodes/2
	switch kind {
	case driver.TwoPhase:
		return &Costs{3*n - 1, n + 1}
	case driver.PaxosCommit:
		return &Costs{(n+1)*(f+3) - 4, n + f + 1}
	default:
		return nil
	}
}

func figuresOf(m Measurement) Figures {
	each := func(total float64) float64 { return ratio(total, float64(m.Committed)) }
	return Figures{
		TPS:   ratio(float64(m.Committed), m.Elapsed.Seconds()),
		P50Ms: Ms(m.P50), P99Ms: Ms(m.P99), P999Ms: Ms(m.P999), MaxMs: Ms(m.Max),
		Messages: each(m.Servers.Messages), Records: each(m.Servers.Records), Syncs: each(m.Servers.Syncs),
		DiskBytes: each(float64(m.Servers.DiskBytes)), DriverCPUUs: each(1000 * Ms(m.CPU)), ServerCPUUs: each(1000 * Ms(m.Servers.CPU)),
	}
}

func (row *Row) summarise() {
	for i, median := range row.each() {
		var values []float64
		for _, f := range row.Rounds {
			values = append(values, *f.each()[i])
		}
		s := spreadOf(values)
		*median, *row.Min.each()[i], *row.Max.each()[i] = s.Median, s.Min, s.Max
	}
}

// batchSuffix ends the name of a protocol that sends each transfer as a batch.
const batchSuffix = "-batch"

// baselines returns the protocols that a row is compared with.
func (row *Row) baselines() []string {
	names := []string{string(driver.TwoPhase)}
	if row.kind == driver.PaxosCommit {
		names = append(names, string(driver.Etcd), string(driver.PaxosCommit))
	}
	if strings.HasSuffix(row.Protocol, batchSuffix) {
		names = append(names, string(driver.TwoPhase)+batchSuffix)
	}
	return slices.DeleteFunc(names, func(name string) bool { return name == row.Protocol })
}

func (r *Report) compare(row *Row) {
	row.Against = map[string]Ratios{}
	for _, name := range row.baselines() {
		other := r.row(name, row.Clients)
		if other == nil {
			continue
		}
		var tps, p50 []float64
		for i := range min(len(row.Rounds), len(other.Rounds)) {
			tps = append(tps, ratio(row.Rounds[i].TPS, other.Rounds[i].TPS))
			p50 = append(p50, ratio(row.Rounds[i].P50Ms, other.Rounds[i].P50Ms))
		}
		row.Against[name] = Ratios{spreadOf(tps), spreadOf(p50)}
	}
}

func spreadOf(values []float64) Spread {
	v, n := slices.Sorted(slices.Values(values)), len(values)
	return Spread{Median: (v[(n-1)/2] + v[n/2]) / 2, Min: v[0], Max: v[n-1]}
}

// ratio returns 0 for a division by zero, since JSON has no infinity.
func ratio(a, b float64) float64 {
	if b == 0 {
		return 0
	}
	return a / b
}

// Ms returns d in milliseconds.
func Ms(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }

func mib(bytes int64) float64 { return math.Round(float64(bytes)/(1<<20)*10) / 10 }

// JSON returns the report as one document.
func (r *Report) JSON() ([]byte, error) { return json.MarshalIndent(r, "", "  ") }

// Save writes WORKLOAD-PLOT.json and WORKLOAD-PLOT.svg, where PLOT is latency, kill or steady.
func (r *Report) Save(dir string) (paths []string, err error) {
	name, chart := r.chart()
	document, err := r.JSON()
	if err != nil {
		return nil, err
	}
	stem := filepath.Join(dir, r.Workload+"-"+name)
	paths = []string{stem + ".json", stem + ".svg"}
	for i, content := range [][]byte{append(document, '\n'), chart.SVG()} {
		if err := os.WriteFile(paths[i], content, 0o644); err != nil {
			return nil, err
		}
	}
	return paths, nil
}
