package telemetry

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/go-logr/logr/funcr"
	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/exporters/otlp/otlpmetric/otlpmetricgrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlpmetric/otlpmetrichttp"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracegrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	sdk "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/resource"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/trace"

	"github.com/paxoscommit/paxoscommit/internal/base/textutil"
	"github.com/paxoscommit/paxoscommit/internal/base/tracing"
	"github.com/paxoscommit/paxoscommit/internal/base/version"
)

const (
	// flushTimeout is all that a collector can add to the time that it takes to stop.
	flushTimeout = time.Second
	warnEvery    = time.Minute
	// A word of a header that is shorter than minSecretLength is no secret, and hiding it would
	// garble the warning.
	minSecretLength = 4
)

// An Export sends spans and metrics over OTLP, as far as the OTEL_* variables ask. It
// takes over OpenTelemetry's global error handler and logger, so a process has one. A nil Export
// sends nothing.
type Export struct {
	settings
	resource *resource.Resource
	spans    *sdktrace.TracerProvider
	readings sdk.Exporter
	meters   *sdk.MeterProvider

	warn     func(error)
	mu       sync.Mutex
	warnedAt time.Time
}

// ExportNode returns the Export of a node, or nil if the variables ask for none. It cannot fail,
// because no setting of telemetry may stop a node. Each wrong variable goes to warn, and so do
// later errors, at most once a minute.
func ExportNode(name string, warn func(error)) *Export {
	return export(true, warn, attribute.String("service.name", "pcnode"), attribute.String("service.instance.id", name))
}

// ExportCommand is ExportNode for a command, which has spans only.
func ExportCommand(name string, warn func(error)) *Export {
	return export(false, warn, attribute.String("service.name", "pcnode-"+name))
}

func export(withMetrics bool, warn func(error), defaults ...attribute.KeyValue) *Export {
	s := readSettings(environment{warn}, withMetrics)
	if s.traces == "" && s.metrics == "" {
		return nil
	}
	e := &Export{settings: s, warn: warn}
	// The SDK logs what it finds wrong in the remaining variables, by default straight to stderr.
	routeErrors(func(err error) { warn(e.withoutSecrets(err)) })
	defer routeErrors(e.report)
	if err := e.start(append(defaults, attribute.String("service.version", version.String()))); err != nil {
		warn(fmt.Errorf("the export cannot start: %w", e.withoutSecrets(err)))
		return nil
	}
	return e
}

// routeErrors sends the SDK's errors and warnings to report.
func routeErrors(report func(error)) {
	const warnings = 1
	otel.SetErrorHandler(otel.ErrorHandlerFunc(report))
	otel.SetLogger(funcr.New(func(_, entry string) { report(errors.New(entry)) }, funcr.Options{Verbosity: warnings}))
}

func (e *Export) start(defaults []attribute.KeyValue) (err error) {
	ctx := context.Background()
	e.resource, err = resource.New(ctx, resource.WithAttributes(defaults...), resource.WithTelemetrySDK(), resource.WithFromEnv())
	if err != nil {
		return err
	}
	switch e.metrics {
	case overGRPC:
		e.readings, err = otlpmetricgrpc.New(ctx)
	case overHTTP:
		e.readings, err = otlpmetrichttp.New(ctx)
	}
	if err != nil || e.traces == "" {
		return err
	}
	return e.exportSpans(ctx)
}

func (e *Export) exportSpans(ctx context.Context) (err error) {
	var exporter sdktrace.SpanExporter
	if e.traces == overGRPC {
		exporter, err = otlptracegrpc.New(ctx)
	} else {
		exporter, err = otlptracehttp.New(ctx)
	}
	if err == nil {
		// The batcher drops spans when its queue is full, so ending one never waits.
		e.spans = sdktrace.NewTracerProvider(sdktrace.WithBatcher(exporter), sdktrace.WithResource(e.resource), sdktrace.WithSampler(e.sampler))
	}
	return err
}

// Tracer returns nil unless spans are exported.
func (e *Export) Tracer() trace.Tracer {
	if e == nil || e.spans == nil {
		return nil
	}
	return tracing.Tracer(e.spans)
}

// SetGlobal makes this the process's tracer provider, so that package client's spans are exported.
func (e *Export) SetGlobal() {
	if e != nil && e.spans != nil {
		otel.SetTracerProvider(e.spans)
	}
}

// Publish starts to export a source's metrics. Call it once.
func (e *Export) Publish(s Source) {
	if e != nil && e.readings != nil {
		e.meters = sdk.NewMeterProvider(sdk.WithReader(sdk.NewPeriodicReader(e.readings, sdk.WithProducer(s))), sdk.WithResource(e.resource))
	}
}

// Close sends what is left, if the collector takes it promptly.
func (e *Export) Close() {
	if e == nil {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), flushTimeout)
	defer cancel()
	var flushes sync.WaitGroup
	if e.spans != nil {
		flushes.Go(func() { e.report(e.spans.Shutdown(ctx)) })
	}
	if e.meters != nil {
		flushes.Go(func() { e.report(e.meters.Shutdown(ctx)) })
	}
	flushes.Wait()
}

func (e *Export) report(err error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if err != nil && (e.warnedAt.IsZero() || time.Since(e.warnedAt) >= warnEvery) {
		e.warnedAt = time.Now()
		e.warn(fmt.Errorf("the export has failed: %w", e.withoutSecrets(err)))
	}
}

// withoutSecrets is needed because an exporter's error quotes the collector's answer,
// which may quote the request's headers.
func (e *Export) withoutSecrets(err error) error {
	text := err.Error()
	for _, secret := range e.secrets {
		if len(secret) >= minSecretLength {
			text = strings.ReplaceAll(text, secret, "***")
		}
	}
	return errors.New(textutil.Printable(text))
}
