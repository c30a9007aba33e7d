package telemetry

import (
	"cmp"
	"fmt"
	"net/url"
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

// specific returns the name of a signal's own variable if that is set, or else of the shared one.
func specific(signal, suffix string) string {
	if name := "OTEL_EXPORTER_OTLP_" + signal + "_" + suffix; variable(name) != "" {
		return name
	}
	return "OTEL_EXPORTER_OTLP_" + suffix
}

func readSettings(env environment, withMetrics bool) (s settings) {
	if env.choice("OTEL_SDK_DISABLED", "true", "false") == "true" {
		return s
	}
	if variable("OTEL_CONFIG_FILE") != "" {
		env.ignore("OTEL_CONFIG_FILE", "pcnode reads only the other OTEL_ variables")
	}
	if s.traces = s.readSignal(env, "TRACES", "otlp", "none"); s.traces != "" {
		s.sampler = readSampler(env)
	}
	if withMetrics {
		s.metrics = s.readSignal(env, "METRICS", "otlp", "none", "prometheus") // the last is always on
	}
	if s.metrics != "" {
		env.choice("OTEL_EXPORTER_OTLP_METRICS_TEMPORALITY_PREFERENCE", "cumulative")
	}
	if s.traces != "" || s.metrics != "" {
		env.checkNumbers()
		env.pairs("OTEL_RESOURCE_ATTRIBUTES", func(string) bool { return true })
	}
	return s
}

func (s *settings) readSignal(env environment, signal string, exporters ...string) protocol {
	endpoint := specific(signal, "ENDPOINT")
	chosen := env.choices("OTEL_"+signal+"_EXPORTER", exporters...)
	// An endpoint alone turns the export on, unless another exporter is named.
	if !slices.Contains(chosen, "otlp") && (chosen != nil || variable(endpoint) == "") {
		return ""
	}
	// To ignore a wrong endpoint would send the data, and the headers' secrets, to the default one.
	if fault := endpointFault(variable(endpoint)); fault != "" {
		env.warn(fmt.Errorf("%s %s, so no %s are exported", endpoint, fault, strings.ToLower(signal)))
		return ""
	}
	// An exporter reads the shared variables even where a signal's own override them.
	own, shared := "OTEL_EXPORTER_OTLP_"+signal+"_", "OTEL_EXPORTER_OTLP_"
	var how string
	for _, prefix := range []string{shared, own} {
		how = cmp.Or(env.choice(prefix+"PROTOCOL", string(overHTTP), string(overGRPC)), how)
		env.choice(prefix+"INSECURE", "true", "false")
		env.choice(prefix+"COMPRESSION", "gzip", "none")
		for _, value := range env.pairs(prefix+"HEADERS", isHeaderName) {
			// Each word is hidden separately, because a server may quote a token without its "Bearer".
			s.secrets = append(s.secrets, strings.Fields(value)...)
		}
	}
	return cmp.Or(protocol(how), overHTTP)
}

// endpointFault does not quote the value, which may hold a password.
func endpointFault(endpoint string) string {
	switch u, err := url.Parse(endpoint); {
	case endpoint == "":
		return ""
	case err != nil || (u.Scheme != "http" && u.Scheme != "https") || u.Host == "":
		return "is not a URL that starts with http:// or https://, such as http://localhost:4318"
	case u.User != nil:
		return "holds a user or a password, which belong in OTEL_EXPORTER_OTLP_HEADERS"
	default:
		return ""
	}
}

func isHeaderName(name string) bool { return !strings.ContainsAny(name, " :\"") }

func readSampler(env environment) (sampler sdktrace.Sampler) {
	name := env.choice("OTEL_TRACES_SAMPLER",
		"always_on", "always_off", "traceidratio", "parentbased_always_on", "parentbased_always_off", "parentbased_traceidratio")
	root, byParent := strings.CutPrefix(cmp.Or(name, "parentbased_always_on"), "parentbased_")
	switch root {
	case "always_on":
		sampler = sdktrace.AlwaysSample()
	case "always_off":
		sampler = sdktrace.NeverSample()
	default:
		ratio, err := strconv.ParseFloat(cmp.Or(variable("OTEL_TRACES_SAMPLER_ARG"), "1"), 64)
		if valid := err == nil && ratio >= 0 && ratio <= 1; !valid {
			env.ignore("OTEL_TRACES_SAMPLER_ARG", "it is not a number from 0 to 1")
			ratio = 1
		}
		sampler = sdktrace.TraceIDRatioBased(ratio)
	}
	if byParent {
		sampler = sdktrace.ParentBased(byLink{sampler})
	}
	return sampler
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
