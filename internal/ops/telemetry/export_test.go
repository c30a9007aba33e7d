package telemetry

import (
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"
)

// setenv leaves only the given OTEL_ variables, which come without that prefix.
func setenv(t *testing.T, assignments string) {
	for _, entry := range os.Environ() {
		if name, _, _ := strings.Cut(entry, "="); strings.HasPrefix(name, "OTEL_") {
			t.Setenv(name, "")
		}
	}
	for _, entry := range strings.Fields(assignments) {
		name, value, _ := strings.Cut(entry, "=")
		t.Setenv("OTEL_"+name, value)
	}
}

const endpoint = "EXPORTER_OTLP_ENDPOINT=http://127.0.0.1:1 "

func TestOnlyWhatIsAskedForIsExported(t *testing.T) {
	for env, want := range map[string][2]protocol{
		"":                                       {},
		"EXPORTER_OTLP_PROTOCOL=grpc":            {},
		endpoint:                                 {overHTTP, overHTTP},
		endpoint + "SDK_DISABLED=TRUE":           {},
		endpoint + "TRACES_EXPORTER=none":        {"", overHTTP},
		endpoint + "METRICS_EXPORTER=prometheus": {overHTTP, ""},
		endpoint + "EXPORTER_OTLP_METRICS_PROTOCOL=grpc":          {overHTTP, overGRPC},
		"EXPORTER_OTLP_TRACES_ENDPOINT=http://127.0.0.1:1/traces": {overHTTP, ""},
		"METRICS_EXPORTER=otlp":                                   {"", overHTTP},
	} {
		setenv(t, env)
		if s, err := readSettings(true); err != nil || [2]protocol{s.traces, s.metrics} != want {
			t.Errorf("with %q: traces %q, metrics %q, %v; want %q", env, s.traces, s.metrics, err, want)
		}
	}
}

func TestABadVariableIsNamedAndNoSecretIs(t *testing.T) {
	for _, bad := range []string{
		"EXPORTER_OTLP_ENDPOINT=127.0.0.1:4317", "EXPORTER_OTLP_TRACES_ENDPOINT=http://u:hunter2@127.0.0.1:1",
		"EXPORTER_OTLP_PROTOCOL=http/json", "EXPORTER_OTLP_HEADERS=Authorization:hunter2", "EXPORTER_OTLP_METRICS_HEADERS=a=hunter2%zz",
		"TRACES_EXPORTER=zipkin", "SDK_DISABLED=1", "TRACES_SAMPLER=sometimes", "TRACES_SAMPLER_ARG=NaN TRACES_SAMPLER=traceidratio",
		"EXPORTER_OTLP_METRICS_TEMPORALITY_PREFERENCE=delta", "RESOURCE_ATTRIBUTES=hunter2",
	} {
		setenv(t, endpoint+bad)
		name, _, _ := strings.Cut(bad, "=")
		_, err := ExportNode("n1", func(error) {})
		if err == nil || !strings.HasPrefix(err.Error(), "OTEL_"+name+" ") || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("with %s: %v", bad, err)
		}
	}
}

func TestACollectorsEchoOfAHeaderIsHidden(t *testing.T) {
	collector := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		http.Error(w, "unknown key\n"+r.Header.Get("Authorization"), http.StatusUnauthorized)
	}))
	defer collector.Close()
	setenv(t, "EXPORTER_OTLP_ENDPOINT="+collector.URL+" EXPORTER_OTLP_HEADERS=Authorization=Bearer%20hunter2")
	var warnings []string
	e, err := ExportCommand("test", func(err error) { warnings = append(warnings, err.Error()) })
	if err != nil {
		t.Fatal(err)
	}
	defer e.Close()
	for range 2 {
		_, span := e.Tracer().Start(t.Context(), "test")
		span.End()
		e.report(e.spans.ForceFlush(t.Context()))
	}
	if len(warnings) != 1 || !strings.Contains(warnings[0], "unknown key *** ***") {
		t.Errorf("the warnings are %q", warnings)
	}
}
