package telemetry

import (
	"slices"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"

	"github.com/paxoscommit/paxoscommit/internal/base/txstats"
)

// A sheet is one reading of the metrics, in OpenTelemetry's data model.
type sheet struct {
	started, now time.Time
	metrics      []metricdata.Metrics
}

type sample = metricdata.DataPoint[float64]

func point[N int | int64 | uint32 | uint64 | float64](value N, labels ...attribute.KeyValue) sample {
	return sample{Value: float64(value), Attributes: attribute.NewSet(labels...)}
}

func flag(set bool, labels ...attribute.KeyValue) sample {
	if set {
		return point(1, labels...)
	}
	return point(0, labels...)
}

// add appends a metric, unless it has no samples. data must refer to the same slice as samples,
// since that is where add sets the times.
func (s *sheet) add(name, unit, description string, data metricdata.Aggregation, samples []sample) {
	for i := range samples {
		samples[i].StartTime, samples[i].Time = s.started, s.now
	}
	if len(samples) > 0 {
		s.metrics = append(s.metrics, metricdata.Metrics{Name: name, Unit: unit, Description: description, Data: data})
	}
}

func (s *sheet) counter(name, description string, samples ...sample) {
	s.add(name, "", description, metricdata.Sum[float64]{DataPoints: samples, Temporality: metricdata.CumulativeTemporality, IsMonotonic: true}, samples)
}

func (s *sheet) gauge(name, unit, description string, samples ...sample) {
	s.add(name, unit, description, metricdata.Gauge[float64]{DataPoints: samples}, samples)
}

func (s *sheet) durations(name, description string, h txstats.Histogram) {
	s.histogram(name, "s", description, txstats.Bounds[:], h.Buckets[:], h.SumSeconds)
}

func (s *sheet) histogram(name, unit, description string, bounds []float64, buckets []uint64, sum float64) {
	p := metricdata.HistogramDataPoint[float64]{StartTime: s.started, Time: s.now, Bounds: slices.Clone(bounds), BucketCounts: buckets, Sum: sum}
	for _, count := range buckets {
		p.Count += count
	}
	data := metricdata.Histogram[float64]{DataPoints: []metricdata.HistogramDataPoint[float64]{p}, Temporality: metricdata.CumulativeTemporality}
	s.metrics = append(s.metrics, metricdata.Metrics{Name: name, Unit: unit, Description: description, Data: data})
}
