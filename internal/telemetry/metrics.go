// Package telemetry publishes a node's metrics through OpenTelemetry.
package telemetry

import (
	"context"
	"net/http"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	otelprom "go.opentelemetry.io/otel/exporters/prometheus"
	"go.opentelemetry.io/otel/metric"
	sdk "go.opentelemetry.io/otel/sdk/metric"
)

// Counters are a node's totals since it started. They are read when scraped, so
// the commit path pays one atomic add for a batch.
type Counters struct {
	Syncs, Records, Received, Sent, Recoveries atomic.Int64
}

// Handler serves the counters in Prometheus's format.
func Handler(c *Counters) (http.Handler, error) {
	registry := prometheus.NewRegistry()
	exporter, err := otelprom.New(otelprom.WithRegisterer(registry), otelprom.WithoutScopeInfo(), otelprom.WithoutTargetInfo())
	if err != nil {
		return nil, err
	}
	meter := sdk.NewMeterProvider(sdk.WithReader(exporter)).Meter("github.com/paxoscommit/paxoscommit")
	for _, counter := range []struct {
		name, description string
		value             *atomic.Int64
	}{
		{"pcnode.store.syncs", "Synced commits to the store.", &c.Syncs},
		{"pcnode.store.records", "Forced writes: the records in those commits that a reply waited for.", &c.Records},
		{"pcnode.messages.received", "Messages received, heartbeats included.", &c.Received},
		{"pcnode.messages.sent", "Messages sent, heartbeats included.", &c.Sent},
		{"pcnode.recoveries", "Outcomes that this node established as a recovery leader.", &c.Recoveries},
	} {
		observe := func(_ context.Context, o metric.Int64Observer) error {
			o.Observe(counter.value.Load())
			return nil
		}
		if _, err := meter.Int64ObservableCounter(counter.name, metric.WithDescription(counter.description), metric.WithInt64Callback(observe)); err != nil {
			return nil, err
		}
	}
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 8}), nil
}
