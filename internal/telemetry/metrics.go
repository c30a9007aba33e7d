// Package telemetry publishes a node's metrics through OpenTelemetry.
package telemetry

import (
	"context"
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	otelprom "go.opentelemetry.io/otel/exporters/prometheus"
	"go.opentelemetry.io/otel/metric"
	sdk "go.opentelemetry.io/otel/sdk/metric"
)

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
		value             func() int64
	}{
		{"pcnode.store.syncs", "Synced commits to the store.", c.Syncs.Load},
		{"pcnode.store.records", "Forced writes: the records in those commits that a reply waited for.", c.Records.Load},
		{"pcnode.messages.received", "Messages received, heartbeats included.", c.Received.Load},
		{"pcnode.messages.sent", "Messages sent, heartbeats included.", c.Sent.Load},
		{"pcnode.recoveries", "Outcomes that this node established as a recovery leader.", c.Recoveries.Load},
	} {
		observe := func(_ context.Context, o metric.Int64Observer) error {
			o.Observe(counter.value())
			return nil
		}
		if _, err := meter.Int64ObservableCounter(counter.name, metric.WithDescription(counter.description), metric.WithInt64Callback(observe)); err != nil {
			return nil, err
		}
	}
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 8}), nil
}
