// Package telemetry publishes a node's metrics and spans through OpenTelemetry.
//
// The node adds to Counters as it works. A Source reads those and the node's State whenever
// metrics are collected, by a scrape of Handler or by an Export over OTLP. Traces turns what the
// node's loop sees into spans, which the Export sends too.
package telemetry

import (
	"context"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"go.opentelemetry.io/otel/attribute"
	otelprom "go.opentelemetry.io/otel/exporters/prometheus"
	"go.opentelemetry.io/otel/sdk/instrumentation"
	sdk "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"

	"github.com/paxoscommit/paxoscommit/internal/base/tracing"
	"github.com/paxoscommit/paxoscommit/internal/base/txstats"
	"github.com/paxoscommit/paxoscommit/internal/base/version"
	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/wire"
)

// elsewhere is the one label for all resources that a node does not have. Applications choose
// those names, so a label for each would have no bound. No resource can have this name.
const elsewhere = "(other)"

// State is how a node is at one moment.
type State struct {
	replica.Gauges
	Stalled           time.Duration // how long the loop is overdue with Gauges
	Ready             bool
	Members, PeersUp  int
	Disk              *Disk     // nil if it cannot be measured
	CertificateExpiry time.Time // zero without TLS
}

// Disk is the space that the store uses, the free space, and the free space that the node needs, in bytes.
type Disk struct{ Used, Free, Needed int64 }

// A Source is where metrics come from. Reading it waits for no loop and no disk.
type Source struct {
	Started  time.Time
	Counters *Counters
	State    func() State // nil for a server that has only the plain counters
}

// Handler serves the metrics in Prometheus's format.
func Handler(s Source) (http.Handler, error) {
	registry := prometheus.NewRegistry()
	exporter, err := otelprom.New(otelprom.WithRegisterer(registry), otelprom.WithProducer(s), otelprom.WithoutScopeInfo(), otelprom.WithoutTargetInfo())
	if err != nil {
		return nil, err
	}
	sdk.NewMeterProvider(sdk.WithReader(exporter)) // a reader collects only once it has a provider
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 8}), nil
}

// Produce makes Source an sdk.Producer. OpenTelemetry's usual instruments would not do, because
// none of them takes a histogram that was counted elsewhere, as the applications' are.
func (s Source) Produce(context.Context) ([]metricdata.ScopeMetrics, error) {
	c := s.Counters
	out := &sheet{started: s.Started, now: time.Now()}
	out.counter("pcnode.store.syncs", "Synced commits to the store.", point(c.Syncs.Load()))
	out.counter("pcnode.store.records", "Forced writes: the records in those commits that a reply waited for.", point(c.Records.Load()))
	out.counter("pcnode.messages.received", "Messages received, heartbeats included.", point(c.Received.Load()))
	out.counter("pcnode.messages.sent", "Messages sent, heartbeats included.", point(c.Sent.Load()))
	out.counter("pcnode.recoveries", "Outcomes that this node established as a recovery leader.", point(c.Recoveries.Load()))
	if s.State != nil {
		state := s.State()
		out.work(c)
		out.node(state)
		out.resources(state.Gauges)
	}
	return []metricdata.ScopeMetrics{{Scope: instrumentation.Scope{Name: tracing.Scope}, Metrics: out.metrics}}, nil
}

func (out *sheet) work(c *Counters) {
	counts := c.Transactions.Read()
	syncs := c.readSyncs()
	var endings []sample
	for i, count := range counts.Endings {
		e := txstats.Ending(i)
		endings = append(endings, point(count, attribute.String("outcome", e.Outcome()), attribute.String("reason", e.Reason())))
	}
	out.counter("pcnode.transactions", "Transactions that ended, each counted on one node.", endings...)
	out.counter("pcnode.deadlocks", "Deadlocks that this node found, and chose a victim for.", point(c.Deadlocks.Load()))
	out.counter("pcnode.abandoned", "Transactions whose unprepared work this node ended, because their application was gone or their deadline had passed.", point(c.Abandoned.Load()))
	out.durations("pcnode.commit.duration", "How long applications waited for commits that succeeded.", counts.Commits)
	out.durations("pcnode.store.sync.duration", "How long synced commits to the store took.", syncs.durations)
	out.histogram("pcnode.store.batch.size", "", "Records in each synced commit to the store.", batchBounds[:], syncs.batches[:], float64(syncs.records))
}

func (out *sheet) node(s State) {
	out.gauge("pcnode.build.info", "", "Always 1. Its label is the version.", point(1, attribute.String("version", version.String())))
	out.gauge("pcnode.ready", "", "1 while this node is a member in touch with a majority.", flag(s.Ready))
	out.gauge("pcnode.members", "", "Nodes in the latest membership that this node knows of.", point(s.Members))
	out.gauge("pcnode.peers.up", "", "Other members that this node is in touch with.", point(s.PeersUp))
	out.gauge("pcnode.loop.stall", "s", "How long the node's loop has been held up.", point(s.Stalled.Seconds()))
	out.gauge("pcnode.open.transactions", "", "Transactions that this node holds in memory.", point(s.Open))
	out.gauge("pcnode.refusing", "", "1 while this node refuses new transactions for the reason.",
		flag(s.Refusing == wire.RefusedDisk, attribute.String("reason", "disk")), flag(s.Refusing == wire.RefusedFull, attribute.String("reason", "full")))
	out.gauge("pcnode.forgetting.lag", "s", "How long past the retention outcomes are being kept.", point(s.ForgettingLag.Seconds()))
	if d := s.Disk; d != nil {
		out.gauge("pcnode.store.size", "By", "Disk space that the store takes.", point(d.Used))
		out.gauge("pcnode.disk.free", "By", "Free space on the store's disk.", point(d.Free))
		out.gauge("pcnode.disk.needed", "By", "Free space below which this node refuses new transactions.", point(d.Needed))
	}
	if !s.CertificateExpiry.IsZero() {
		out.gauge("pcnode.certificate.expiry.timestamp", "s", "When this node's certificate or its CA expires, since 1970.", point(s.CertificateExpiry.Unix()))
	}
}

func (out *sheet) resources(g replica.Gauges) {
	other := attribute.String("resource", elsewhere)
	doubts := []sample{point(g.Elsewhere.Branches, other)}
	ages := []sample{point(g.Elsewhere.Oldest.Seconds(), other)}
	var up, foreign, damaged, held []sample
	for _, r := range g.Kept {
		held = append(held, point(r.Held, attribute.String("resource", r.Name)))
	}
	for _, r := range g.Resources {
		name := attribute.String("resource", r.Name)
		doubts = append(doubts, point(r.Branches, name))
		ages = append(ages, point(r.Oldest.Seconds(), name))
		up = append(up, flag(r.Reachable, name))
		foreign = append(foreign, point(r.Foreign, name))
		damaged = append(damaged, point(r.Damaged, name))
		held = append(held, point(r.Held, name))
	}
	out.gauge("pcnode.in_doubt", "", "Branches that have been prepared for over a second and are not finished.", doubts...)
	out.gauge("pcnode.in_doubt.oldest_age", "s", "The age of the oldest branch in doubt, or 0.", ages...)
	out.gauge("pcnode.resource.up", "", "1 if this node's last listing of the resource succeeded.", up...)
	out.gauge("pcnode.resource.foreign_branches", "", "Prepared branches of other clusters, which this one leaves alone.", foreign...)
	out.gauge("pcnode.resource.held_branches", "", "Branches that wait for an operator after a failover or a restore.", held...)
	out.counter("pcnode.resource.damaged_branches", "Branches that were lost, or finished against their transaction's outcome.", damaged...)
}
