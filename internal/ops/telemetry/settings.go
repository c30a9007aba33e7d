package telemetry

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"os"
	"slices"
	"strconv"
	"strings"

	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/trace"
)

// A protocol is how a signal is exported. The empty one means that it is not.
type protocol string

const (
	overHTTP protocol = "http/protobuf"
	overGRPC protocol = "grpc"
)

// settings are the standard variables that the OpenTelemetry SDK ignores, or would let
// pass with a wrong value. The exporters read the others by themselves.
type settings struct {
	traces, metrics protocol
	sampler         sdktrace.Sampler
	secrets         []string // the values of the headers
}

func variable(name string) string { return strings.TrimSpace(os.Getenv(name)) }

// choice returns a variable's value, which is empty or one of those allowed.
func choice(name string, allowed ...string) (string, error) {
	value := strings.ToLower(variable(name))
	if value != "" && !slices.Contains(allowed, value) {
		return "", fmt.Errorf("%s is %.40q, and pcnode takes only: %s", name, variable(name), strings.Join(allowed, ", "))
	}
	return value, nil
}

// specific returns the name of a signal's own variable if that is set, or else of the shared one.
func specific(signal, suffix string) string {
	if name := "OTEL_EXPORTER_OTLP_" + signal + "_" + suffix; variable(name) != "" {
		return name
	}
	return "OTEL_EXPORTER_OTLP_" + suffix
}

func readSettings(withMetrics bool) (s settings, err error) {
	if disabled, err := choice("OTEL_SDK_DISABLED", "true", "false"); err != nil || disabled == "true" {
		return s, err
	}
	s.traces, err = s.readSignal("TRACES")
	if s.traces != "" {
		s.sampler, err = readSampler()
	}
	if err != nil || !withMetrics {
		return s, err
	}
	s.metrics, err = s.readSignal("METRICS")
	if s.metrics != "" {
		_, err = choice("OTEL_EXPORTER_OTLP_METRICS_TEMPORALITY_PREFERENCE", "cumulative")
	}
	return s, err
}

func (s *settings) readSignal(signal string) (protocol, error) {
	exporters := []string{"otlp", "none"}
	if signal == "METRICS" {
		exporters = append(exporters, "prometheus") // which is always on
	}
	endpoint := specific(signal, "ENDPOINT")
	exporter, err := choice("OTEL_"+signal+"_EXPORTER", exporters...)
	// An endpoint alone turns the export on, unless another exporter is named.
	enabled := exporter == "otlp" || (exporter == "" && variable(endpoint) != "")
	if err != nil || !enabled {
		return "", err
	}
	how, err := choice(specific(signal, "PROTOCOL"), string(overHTTP), string(overGRPC))
	// An exporter reads the shared variables even where a signal's own override them.
	err = cmp.Or(err, checkEndpoint(endpoint), checkEndpoint("OTEL_EXPORTER_OTLP_ENDPOINT"),
		s.readHeaders(specific(signal, "HEADERS")), s.readHeaders("OTEL_EXPORTER_OTLP_HEADERS"))
	if err != nil {
		return "", err
	}
	return cmp.Or(protocol(how), overHTTP), nil
}

// checkEndpoint does not quote the value, which may hold a password.
func checkEndpoint(name string) error {
	switch u, err := url.Parse(variable(name)); {
	case variable(name) == "":
	case err != nil || (u.Scheme != "http" && u.Scheme != "https") || u.Host == "":
		return fmt.Errorf("%s must be a URL that starts with http:// or https://, such as http://localhost:4318", name)
	case u.User != nil:
		return fmt.Errorf("%s holds a user or a password, which would not be sent; put credentials in OTEL_EXPORTER_OTLP_HEADERS", name)
	}
	return nil
}

func (s *settings) readHeaders(name string) error {
	if variable(name) == "" {
		return nil
	}
	for i, header := range strings.Split(variable(name), ",") {
		key, escaped, found := strings.Cut(header, "=")
		value, err := url.PathUnescape(strings.TrimSpace(escaped))
		key = strings.TrimSpace(key)
		if !found || err != nil || key == "" || strings.ContainsAny(key, " :\"") {
			return fmt.Errorf("%s must be a list of NAME=VALUE with commas between and values percent-encoded, and item %d is not", name, i+1)
		}
		// Each word is hidden separately, because a server may quote a token without its "Bearer".
		s.secrets = append(s.secrets, strings.Fields(value)...)
	}
	return nil
}

func readSampler() (sampler sdktrace.Sampler, err error) {
	name, err := choice("OTEL_TRACES_SAMPLER",
		"always_on", "always_off", "traceidratio", "parentbased_always_on", "parentbased_always_off", "parentbased_traceidratio")
	if err != nil {
		return nil, err
	}
	root, byParent := strings.CutPrefix(cmp.Or(name, "parentbased_always_on"), "parentbased_")
	switch root {
	case "always_on":
		sampler = sdktrace.AlwaysSample()
	case "always_off":
		sampler = sdktrace.NeverSample()
	default:
		ratio, err := strconv.ParseFloat(cmp.Or(variable("OTEL_TRACES_SAMPLER_ARG"), "1"), 64)
		if valid := err == nil && ratio >= 0 && ratio <= 1; !valid {
			return nil, errors.New("OTEL_TRACES_SAMPLER_ARG must be a number from 0 to 1")
		}
		sampler = sdktrace.TraceIDRatioBased(ratio)
	}
	if byParent {
		sampler = sdktrace.ParentBased(byLink{sampler})
	}
	return sampler, nil
}

// byLink samples every span that links to a sampled one, as if that were its parent. So the
// recovery of a sampled transaction is sampled too.
type byLink struct{ sdktrace.Sampler }

func (s byLink) ShouldSample(p sdktrace.SamplingParameters) sdktrace.SamplingResult {
	if slices.ContainsFunc(p.Links, func(l trace.Link) bool { return l.SpanContext.IsSampled() }) {
		return sdktrace.SamplingResult{Decision: sdktrace.RecordAndSample}
	}
	return s.Sampler.ShouldSample(p)
}
