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
		"METRICS_EXPORTER=prometheus,OTLP":                        {"", overHTTP},
		"METRICS_EXPORTER=otlp":                                   {"", overHTTP},
	} {
		setenv(t, env)
		s := readSettings(environment{func(err error) { t.Errorf("with %q: %v", env, err) }}, true)
		if [2]protocol{s.traces, s.metrics} != want {
			t.Errorf("with %q: traces %q, metrics %q; want %q", env, s.traces, s.metrics, want)
		}
	}
}

func TestABadVariableIsNamedAndIgnored(t *testing.T) {
	both, onlyMetrics := [2]protocol{overHTTP, overHTTP}, [2]protocol{"", overHTTP}
	for bad, want := range map[string][2]protocol{
		"SDK_DISABLED=0": both, "SDK_DISABLED=1": both, "TRACES_EXPORTER=zipkin": both, "TRACES_EXPORTER=console,otlp": both,
		"TRACES_EXPORTER=console,none": onlyMetrics, "EXPORTER_OTLP_PROTOCOL=http/json": both,
		"EXPORTER_OTLP_TRACES_PROTOCOL=thrift EXPORTER_OTLP_PROTOCOL=grpc": {overGRPC, overGRPC},
		"EXPORTER_OTLP_TRACES_ENDPOINT=127.0.0.1:1":                        onlyMetrics, "EXPORTER_OTLP_TRACES_ENDPOINT=http://u:hunter2@127.0.0.1:1": onlyMetrics,
		"EXPORTER_OTLP_HEADERS=Authorization:hunter2": both, "EXPORTER_OTLP_METRICS_HEADERS=a=hunter2%zz": both,
		"TRACES_SAMPLER=sometimes": both, "TRACES_SAMPLER_ARG=NaN TRACES_SAMPLER=traceidratio": both,
		"EXPORTER_OTLP_METRICS_TEMPORALITY_PREFERENCE=delta": both, "RESOURCE_ATTRIBUTES=hunter2": both,
		"BSP_MAX_QUEUE_SIZE=-1": both, "BSP_MAX_QUEUE_SIZE=99999999999": both, "BSP_MAX_EXPORT_BATCH_SIZE=-1": both,
		"BSP_SCHEDULE_DELAY=0": both, "METRIC_EXPORT_INTERVAL=5s": both, "EXPORTER_OTLP_COMPRESSION=zstd": both,
		"EXPORTER_OTLP_INSECURE=yes": both, "CONFIG_FILE=otel.yaml": both,
	} {
		setenv(t, endpoint+bad)
		name, _, _ := strings.Cut(bad, "=")
		var warnings []string
		e := ExportNode("n1", func(err error) { warnings = append(warnings, err.Error()) })
		if len(warnings) != 1 || !strings.HasPrefix(warnings[0], "OTEL_"+name+" ") || strings.Contains(warnings[0], "hunter2") {
			t.Errorf("with %s the warnings are %q", bad, warnings)
		}
		if got := [2]protocol{e.traces, e.metrics}; got != want {
			t.Errorf("with %s the protocols are %q, want %q", bad, got, want)
		}
		e.Close()
	}
}

func TestWhatTheSDKFindsWrongIsAWarning(t *testing.T) {
	setenv(t, endpoint+"EXPORTER_OTLP_CERTIFICATE=absent.pem")
	var warnings []string
	ExportCommand("test", func(err error) { warnings = append(warnings, err.Error()) }).Close()
	if len(warnings) == 0 || !strings.Contains(warnings[0], "absent.pem") {
		t.Errorf("the warnings are %q", warnings)
	}
}

func TestACollectorsEchoOfAHeaderIsHidden(t *testing.T) {
	collector := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		http.Error(w, "unknown key\n"+r.Header.Get("Authorization"), http.StatusUnauthorized)
	}))
	defer collector.Close()
	setenv(t, "EXPORTER_OTLP_ENDPOINT="+collector.URL+" EXPORTER_OTLP_HEADERS=Authorization=Bearer%20hunter2")
	var warnings []string
	e := ExportCommand("test", func(err error) { warnings = append(warnings, err.Error()) })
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
