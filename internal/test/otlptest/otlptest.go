// Package otlptest is an OTLP receiver on loopback, for tests.
package otlptest

import (
	"context"
	"encoding/hex"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"testing"

	metricsvc "go.opentelemetry.io/proto/otlp/collector/metrics/v1"
	tracesvc "go.opentelemetry.io/proto/otlp/collector/trace/v1"
	common "go.opentelemetry.io/proto/otlp/common/v1"
	metrics "go.opentelemetry.io/proto/otlp/metrics/v1"
	spans "go.opentelemetry.io/proto/otlp/trace/v1"
	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"
)

// A Span is a span as it was received. Its ids are in hexadecimal.
type Span struct {
	Name, Trace, ID, Parent string
	Links                   []string          // the ids of spans
	Attributes              map[string]string // those that are strings, and its resource's
	Failed                  bool
	Text                    string // all that it holds
}

// A Receiver keeps every span, and each sender's latest metrics.
type Receiver struct {
	HTTP, GRPC string // its endpoints

	mu      sync.Mutex
	spans   []Span
	metrics map[[2]string]*metrics.Metric
}

// Start returns a Receiver that lasts as long as the test.
func Start(t testing.TB) *Receiver {
	t.Helper()
	r := &Receiver{metrics: map[[2]string]*metrics.Metric{}}
	mux := http.NewServeMux()
	mux.Handle("POST /v1/traces", overHTTP(traceService{r: r}.Export))
	mux.Handle("POST /v1/metrics", overHTTP(metricService{r: r}.Export))
	web := httptest.NewServer(mux)
	t.Cleanup(web.Close)

	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	server := grpc.NewServer()
	tracesvc.RegisterTraceServiceServer(server, traceService{r: r})
	metricsvc.RegisterMetricsServiceServer(server, metricService{r: r})
	go func() { _ = server.Serve(l) }() // until Stop
	t.Cleanup(server.Stop)
	r.HTTP, r.GRPC = web.URL, "http://"+l.Addr().String()
	return r
}

func overHTTP[M, Reply any, Request interface {
	*M
	proto.Message
}](export func(context.Context, Request) (Reply, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, req *http.Request) {
		request := Request(new(M))
		body, err := io.ReadAll(req.Body)
		if err == nil {
			err = proto.Unmarshal(body, request)
		}
		if err == nil {
			_, err = export(req.Context(), request)
		}
		if err != nil {
			http.Error(w, err.Error(), http.StatusBadRequest)
		}
	}
}

// Spans returns those so far that match.
func (r *Receiver) Spans(match func(Span) bool) []Span {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(r.spans), func(s Span) bool { return !match(s) })
}

// Metric returns the latest of a metric from a service.instance.id, or nil.
func (r *Receiver) Metric(instance, name string) *metrics.Metric {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.metrics[[2]string{instance, name}]
}

func texts(attributes []*common.KeyValue) map[string]string {
	m := map[string]string{}
	for _, a := range attributes {
		m[a.GetKey()] = a.GetValue().GetStringValue()
	}
	return m
}

type traceService struct {
	tracesvc.UnimplementedTraceServiceServer
	r *Receiver
}

func (s traceService) Export(_ context.Context, request *tracesvc.ExportTraceServiceRequest) (*tracesvc.ExportTraceServiceResponse, error) {
	s.r.mu.Lock()
	defer s.r.mu.Unlock()
	for _, sender := range request.GetResourceSpans() {
		for _, scope := range sender.GetScopeSpans() {
			for _, span := range scope.GetSpans() {
				s.r.spans = append(s.r.spans, flatten(span, sender.GetResource().GetAttributes()))
			}
		}
	}
	return &tracesvc.ExportTraceServiceResponse{}, nil
}

func flatten(s *spans.Span, resource []*common.KeyValue) Span {
	flat := Span{
		Name: s.GetName(), Trace: hex.EncodeToString(s.GetTraceId()), ID: hex.EncodeToString(s.GetSpanId()), Parent: hex.EncodeToString(s.GetParentSpanId()),
		Attributes: texts(slices.Concat(resource, s.GetAttributes())), Failed: s.GetStatus().GetCode() == spans.Status_STATUS_CODE_ERROR, Text: s.String(),
	}
	for _, l := range s.GetLinks() {
		flat.Links = append(flat.Links, hex.EncodeToString(l.GetSpanId()))
	}
	return flat
}

type metricService struct {
	metricsvc.UnimplementedMetricsServiceServer
	r *Receiver
}

func (s metricService) Export(_ context.Context, request *metricsvc.ExportMetricsServiceRequest) (*metricsvc.ExportMetricsServiceResponse, error) {
	s.r.mu.Lock()
	defer s.r.mu.Unlock()
	for _, sender := range request.GetResourceMetrics() {
		instance := texts(sender.GetResource().GetAttributes())["service.instance.id"]
		for _, scope := range sender.GetScopeMetrics() {
			for _, m := range scope.GetMetrics() {
				s.r.metrics[[2]string{instance, m.GetName()}] = m
			}
		}
	}
	return &metricsvc.ExportMetricsServiceResponse{}, nil
}
