// Package usage reads what server processes have counted and consumed.
package usage

import (
	"context"
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"time"

	"github.com/prometheus/common/expfmt"
	"github.com/prometheus/common/model"

	"github.com/paxoscommit/paxoscommit/internal/lab/proc"
)

// A Server is a process that serves Prometheus's format at /metrics.
type Server struct {
	Process *proc.Process
	Metrics string // HOST:PORT
	Names   Names
}

// Names says which metrics add up to each count.
type Names struct{ Messages, Records, Syncs []string }

// Pcnode names the counters of a node, which a coordinator has too.
var Pcnode = Names{
	Messages: []string{"pcnode_messages_received_total", "pcnode_messages_sent_total"},
	Records:  []string{"pcnode_store_records_total"},
	Syncs:    []string{"pcnode_store_syncs_total"},
}

// A Sample is a total over processes, each since it started. CPU, DiskBytes and
// PeakBytes are zero where there is no /proc.
type Sample struct {
	Messages, Records, Syncs float64
	CPU                      time.Duration
	DiskBytes                int64
	PeakBytes                []int64 // the resident memory of each process
}

// Since returns what was added after an earlier sample. Peaks stay as they are.
func (s Sample) Since(earlier Sample) Sample {
	return Sample{
		s.Messages - earlier.Messages, s.Records - earlier.Records, s.Syncs - earlier.Syncs,
		s.CPU - earlier.CPU, s.DiskBytes - earlier.DiskBytes, s.PeakBytes,
	}
}

// A Meter totals the use of servers. One that it has frozen counts as it was last
// read, and the death of any other is an error.
type Meter struct{ servers []metered }

type metered struct {
	Server
	last   Sample
	frozen bool
}

// Add has the meter read a server from now on.
func (m *Meter) Add(s Server) { m.servers = append(m.servers, metered{Server: s}) }

// FreezeFirst reads the server that was added first for the last time, and freezes
// it. It is then the caller's to kill.
func (m *Meter) FreezeFirst(ctx context.Context) (_ *proc.Process, err error) {
	s := &m.servers[0]
	s.last, err = s.read(ctx)
	s.frozen = true
	s.Process.Freeze()
	return s.Process, err
}

// Read returns the total.
func (m *Meter) Read(ctx context.Context) (total Sample, err error) {
	for i := range m.servers {
		s := &m.servers[i]
		if !s.frozen {
			if s.last, err = s.read(ctx); err != nil {
				return total, fmt.Errorf("a server has stopped answering: %w", err)
			}
		}
		one := s.last
		total = Sample{
			total.Messages + one.Messages, total.Records + one.Records, total.Syncs + one.Syncs,
			total.CPU + one.CPU, total.DiskBytes + one.DiskBytes, append(total.PeakBytes, one.PeakBytes...),
		}
	}
	return total, nil
}

func (s Server) read(ctx context.Context) (Sample, error) {
	sample := ofProcess(s.Process.Pid())
	metrics, err := Scrape(ctx, s.Metrics)
	sum := func(names []string) (total float64) {
		for _, name := range names {
			value, found := metrics[name]
			total += value
			if !found && err == nil {
				err = fmt.Errorf("the server at %s has no metric %s", s.Metrics, name)
			}
		}
		return total
	}
	sample.Messages, sample.Records, sample.Syncs = sum(s.Names.Messages), sum(s.Names.Records), sum(s.Names.Syncs)
	return sample, err
}

const maxMetrics = 4 << 20

// scraper uses no proxy and keeps no connection.
var scraper = &http.Client{Timeout: 10 * time.Second, Transport: &http.Transport{DisableKeepAlives: true, DisableCompression: true}}

// Scrape returns each metric of a server, summed over its labels. A histogram appears
// under the names of its series, such as NAME_count.
func Scrape(ctx context.Context, address string) (map[string]float64, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+address+"/metrics", nil)
	if err != nil {
		return nil, err
	}
	response, err := scraper.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	parser := expfmt.NewTextParser(model.UTF8Validation)
	families, err := parser.TextToMetricFamilies(io.LimitReader(response.Body, maxMetrics))
	if err != nil {
		return nil, err
	}
	samples, err := expfmt.ExtractSamples(&expfmt.DecodeOptions{}, slices.Collect(maps.Values(families))...)
	metrics := map[string]float64{}
	for _, s := range samples {
		metrics[string(s.Metric[model.MetricNameLabel])] += float64(s.Value)
	}
	return metrics, err
}
