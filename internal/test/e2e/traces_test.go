package e2e

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"slices"
	"strings"
	"time"

	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracegrpc"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/internal/lab/bank"
	"github.com/paxoscommit/paxoscommit/internal/test/otlptest"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
)

// span waits for a span that matches.
func (o observed) span(what string, match func(otlptest.Span) bool) otlptest.Span {
	o.t.Helper()
	pcnodetest.Eventually(o.t, "the span of "+what+" arrives", func() bool { return len(o.otlp.Spans(match)) > 0 })
	return o.otlp.Spans(match)[0]
}

// child waits for a span under parent that has the attributes' values.
func (o observed) child(parent otlptest.Span, name string, values ...string) otlptest.Span {
	o.t.Helper()
	return o.span(name+" under "+parent.Name, func(s otlptest.Span) bool {
		lacks := func(value string) bool { return !strings.Contains(s.Text, `"`+value+`"`) }
		return s.Trace == parent.Trace && s.Parent == parent.ID && s.Name == "paxoscommit."+name && !slices.ContainsFunc(values, lacks)
	})
}

// commitsUnder waits for the spans of a part that has one branch.
func (o observed) commitsUnder(part otlptest.Span, resource string) {
	o.t.Helper()
	vote := o.child(part, "vote")
	for _, s := range []otlptest.Span{part, vote, o.child(part, "prepare", resource), o.child(part, "finish", resource, "committed")} {
		if s.Failed {
			o.t.Errorf("%s failed: %s", s.Name, s.Text)
		}
	}
	pcnodetest.Eventually(o.t, "a majority's spans of acceptance arrive", func() bool {
		acceptors := map[string]bool{}
		for _, s := range o.otlp.Spans(func(s otlptest.Span) bool { return s.Parent == vote.ID && s.Trace == vote.Trace && !s.Failed }) {
			acceptors[s.Name+" on "+s.Attributes["service.instance.id"]] = true
		}
		return len(acceptors) >= 2
	})
}

func (o observed) tracedClient(provider *sdktrace.TracerProvider) *client.Client {
	files := o.file.Files
	cfg := client.Config{TokenFile: files.TokenFile, CAFile: files.CAFile, CertFile: files.CertFile, KeyFile: files.KeyFile, TracerProvider: provider}
	for _, n := range o.file.Nodes {
		cfg.Nodes = append(cfg.Nodes, n.Address)
	}
	c, err := client.Dial(o.ctx(), cfg)
	must(o.t, err)
	o.t.Cleanup(func() { c.Close() })
	return c
}

func (o observed) tracesAService() {
	exporter, err := otlptracegrpc.New(o.ctx(), otlptracegrpc.WithEndpointURL(o.otlp.GRPC))
	must(o.t, err)
	provider := sdktrace.NewTracerProvider(sdktrace.WithBatcher(exporter, sdktrace.WithBatchTimeout(50*time.Millisecond)))
	defer func() { must(o.t, provider.Shutdown(o.ctx())) }()
	service := httptest.NewServer(o.tracedClient(provider).Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if err := o.ledgers[1].Add(r.Context(), client.FromContext(r.Context()), "traced", 1); err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
		}
	})))
	defer service.Close()

	app, commits := o.tracedClient(provider), o.value(ended("committed", "none"))
	ctx, span := provider.Tracer("shop").Start(o.ctx(), "checkout")
	span.End()
	must(o.t, app.Run(ctx, func(ctx context.Context, tx *client.Tx) error {
		req, _ := http.NewRequestWithContext(ctx, http.MethodPost, service.URL, nil)
		resp, err := client.Transport(nil).RoundTrip(req)
		if err != nil {
			return err
		}
		return errors.Join(resp.Body.Close(), o.ledgers[0].Add(ctx, tx, "traced", -1))
	}))
	checkout := o.span("the application", func(s otlptest.Span) bool { return s.Name == "checkout" })
	transaction := o.child(checkout, "transaction", "committed")
	o.commitsUnder(transaction, "a")
	o.commitsUnder(o.child(transaction, "join", transaction.Attributes["paxoscommit.transaction.id"]), "b")

	if app.Run(ctx, func(context.Context, *client.Tx) error { return errors.New("the password is hunter2") }) == nil {
		o.t.Fatal("a failure committed")
	}
	if s := o.child(checkout, "transaction", "aborted", "application"); !s.Failed || strings.Contains(s.Text, "hunter2") {
		o.t.Errorf("an abort has the span %s", s.Text)
	}
	o.comesTo(commits+1, ended("committed", "none"))
}

type withTraceparent struct {
	http.RoundTripper
	span otlptest.Span
}

func (w withTraceparent) RoundTrip(req *http.Request) (*http.Response, error) {
	req = req.Clone(req.Context())
	req.Header.Set("Traceparent", "00-"+w.span.Trace+"-"+w.span.ID+"-01")
	return w.RoundTripper.RoundTrip(req)
}

func (o observed) tracesAnHTTPCaller() {
	own := otlptest.Span{Name: "the caller", Trace: "4bf92f3577b34da6a3ce929d0e0e4736", ID: "00f067aa0ba902b7"}
	tracing := *o.caller
	tracing.http = &http.Client{Transport: withTraceparent{o.http.Transport, own}}

	tx := tracing.begin(0, never)
	o.work(tx.Branches...)
	tracing.answers(1, tx, "commit", "committed")
	o.child(o.child(own, "begin", tx.ID), "accept")
	o.commitsUnder(o.child(own, "commit", tx.ID, "committed"), "b")

	// With no header, a request continues the trace that its transaction began in.
	tx = tracing.begin(0, never)
	begin := o.child(own, "begin", tx.ID)
	node := int(o.child(begin, "accept").Attributes["service.instance.id"][1] - '1')
	o.answers(node, tx, "abort", "aborted")
	o.child(begin, "abort", "application")
}

func (o observed) tracesExec() {
	commits := o.value(ended("committed", "none"))
	cmd := exec.CommandContext(o.ctx(), pcnodetest.Binary(o.t), "exec", "--config", o.ClientConfig(), "a="+o.add())
	cmd.Env = slices.Concat(os.Environ(), o.exporting(), []string{pcnodetest.RaceEnv, "OTEL_SERVICE_NAME=nightly", "OTEL_RESOURCE_ATTRIBUTES=team=books"})
	if out, err := cmd.CombinedOutput(); err != nil {
		o.t.Fatalf("%v: %s", err, out)
	} else if o.comesTo(commits+1, ended("committed", "none")); strings.Contains(string(out), "deadline exceeded") {
		o.t.Skipf("this machine took over a second to export: %s", out)
	}
	o.commitsUnder(o.span("exec", func(s otlptest.Span) bool {
		return s.Parent == "" && s.Attributes["service.name"] == "nightly" && s.Attributes["team"] == "books"
	}), "a")
}

func (o observed) linksARecovery() {
	job := bank.Transfer{Config: o.ClientConfig(), Table: o.table, Account: account, Amount: 1, Timeout: never, HaltAt: []bank.HaltPoint{bank.BeforeVotes}}
	teller, err := bank.StartTeller(pcnodetest.Binary(o.t), job, append(o.exporting(), pcnodetest.RaceEnv)...)
	must(o.t, err)
	defer teller.Kill()
	id, err := teller.Await(o.ctx(), bank.BeforeVotes)
	must(o.t, err)
	ours := func(s otlptest.Span) bool { return strings.Contains(s.Text, id) }
	prepare := o.span("the first prepare", ours)
	teller.Kill()

	recovery := o.span("the recovery", func(s otlptest.Span) bool { return ours(s) && s.Name == "paxoscommit.recover" })
	if !slices.Equal(recovery.Links, []string{prepare.Parent}) || recovery.Trace == prepare.Trace || recovery.Attributes["paxoscommit.outcome"] != "aborted" {
		o.t.Errorf("the recovery's span is %+v, want an abort with a link to %s", recovery, prepare.Parent)
	}
	// Any node may get to a branch first.
	o.span("a rollback", func(s otlptest.Span) bool {
		return ours(s) && s.Name == "paxoscommit.finish" && (s.Parent != "" || slices.Contains(s.Links, prepare.Parent))
	})
	must(o.t, o.ledgers.AwaitLocks(o.ctx(), account))
}
