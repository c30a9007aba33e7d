package e2e

import (
	"os"
	"regexp"
	"slices"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/lab/bank"
	"github.com/paxoscommit/paxoscommit/internal/lab/localcluster"
	"github.com/paxoscommit/paxoscommit/internal/test/otlptest"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
)

// An observed is a rig over PostgreSQL and an HTTP service, whose nodes export spans over
// HTTP and metrics over gRPC. They sample only what their callers have.
type observed struct {
	*caller
	otlp *otlptest.Receiver
}

func TestTelemetry(t *testing.T) {
	testenv.RequirePostgres(t)
	must(t, startServers())
	o := observed{otlp: otlptest.Start(t)}
	o.caller = newCaller(newRigWith(t, localcluster.Options{
		Nodes: 3, TLS: true, Resources: []config.Resource{{Name: "a", Value: servers[0].URL()}}, KV: []string{"b"}, Webhook: "b",
		Env: append(o.exporting(), "OTEL_TRACES_SAMPLER=parentbased_always_off", "OTEL_METRIC_EXPORT_INTERVAL=500",
			"OTEL_EXPORTER_OTLP_METRICS_PROTOCOL=grpc", "OTEL_EXPORTER_OTLP_METRICS_ENDPOINT="+o.otlp.GRPC),
	}), newContract(t))
	o.revive()
	for _, test := range []struct {
		name string
		run  func()
	}{
		{"the SDK's transactions are counted once, by reason", o.countsTheSDK},
		{"so are those of HTTP callers", o.countsHTTPCallers},
		{"metrics arrive over OTLP", o.exportsMetrics},
		{"the manual and the alerts name the metrics that there are", o.namesAgree},
		{"one trace reaches a service and the acceptors", o.tracesAService},
		{"an HTTP caller's trace is continued", o.tracesAnHTTPCaller},
		{"exec is traced and counted", o.tracesExec},
		{"a recovery links to a killed application's trace", o.linksARecovery},
		{"a branch is in doubt while its resource is away", o.doubtsWhileAway},
		{"lost peers show", o.missesPeers},
	} {
		t.Run(test.name, func(t *testing.T) {
			o.in(t)
			test.run()
		})
	}
}

func (o observed) exporting() []string {
	return []string{"OTEL_EXPORTER_OTLP_ENDPOINT=" + o.otlp.HTTP, "OTEL_BSP_SCHEDULE_DELAY=50"}
}

// value returns the sum of a series over the nodes that are named, or else over all.
func (o observed) value(series string, nodes ...int) (sum float64) {
	o.t.Helper()
	if nodes == nil {
		nodes = []int{0, 1, 2}
	}
	for _, node := range nodes {
		value, found := o.scrape(node).values[series]
		if !found {
			o.t.Fatalf("node %d has no %s", node, series)
		}
		sum += value
	}
	return sum
}

func (o observed) comesTo(want float64, series string, nodes ...int) {
	o.t.Helper()
	for deadline := time.Now().Add(pcnodetest.Timeout); ; time.Sleep(50 * time.Millisecond) {
		if got := o.value(series, nodes...); got == want {
			return
		} else if time.Now().After(deadline) {
			o.t.Fatalf("%s is %v, want %v", series, got, want)
		}
	}
}

func ended(outcome, reason string) string {
	return `pcnode_transactions_total{outcome="` + outcome + `", reason="` + reason + `"}`
}

func (o observed) countsTheSDK() {
	c := o.client(o.ClientConfig())
	begin := func(timeout time.Duration) *client.Tx {
		tx, err := c.Begin(o.ctx(), client.Timeout(timeout))
		must(o.t, err)
		return tx
	}
	aborts := func(tx *client.Tx) {
		if err := tx.Commit(o.ctx()); bank.Outcome(err) != "aborted" {
			o.t.Fatalf("got %v, want an abort", err)
		}
	}
	for range 3 {
		tx := begin(never)
		must(o.t, o.ledgers.Move(o.ctx(), tx, "counted", 1))
		must(o.t, tx.Commit(o.ctx()))
		must(o.t, tx.Commit(o.ctx()))
	}
	o.comesTo(3, ended("committed", "none"))

	must(o.t, begin(never).Rollback())
	late := begin(time.Nanosecond)
	_ = o.ledgers.Move(o.ctx(), late, "counted", 1) // Commit tells
	aborts(late)

	lost := begin(never)
	must(o.t, o.ledgers.Move(o.ctx(), lost, "counted", 1))
	must(o.t, o.KV("b").Restart(o.ctx()))
	aborts(lost)

	taken := begin(never)
	must(o.t, o.ledgers.Move(o.ctx(), taken, "counted", 1))
	o.answers(0, reply{ID: taken.ID()}, "abort", "aborted")
	aborts(taken)

	must(o.t, c.Close())
	for _, reason := range []string{"application", "deadline", "resource", "recovery"} {
		o.comesTo(1, ended("aborted", reason))
	}
	o.comesTo(3, "pcnode_commit_duration_seconds_count")
	if syncs, records := o.value("pcnode_store_sync_duration_seconds_count"), o.value("pcnode_store_batch_size_sum"); syncs < 6 || records < 6 {
		o.t.Errorf("three commits on two acceptors took %v syncs of %v records", syncs, records)
	}
}

func (o observed) countsHTTPCallers() {
	want := map[string]float64{}
	for _, series := range []string{ended("committed", "none"), ended("aborted", "application"), ended("aborted", "resource"), ended("aborted", "deadline")} {
		want[series] = o.value(series) + 1
	}
	committed, aborted, unprepared := o.begin(0, never), o.begin(1, never), o.begin(2, never)
	o.work(committed.Branches...)
	for node := range o.Len() {
		o.answers(node, committed, "commit", "committed")
		o.answers(node, aborted, "abort", "aborted")
		o.answers(node, unprepared, "commit", "aborted")
	}
	// On a slow machine it expires before it has begun, which counts the same.
	_, err := o.try(0, "POST", "/v1/transactions", `{"resources":["a"],"timeout":"300ms"}`)
	must(o.t, err)
	for series, count := range want {
		if series != ended("aborted", "deadline") {
			o.comesTo(count, series)
			continue
		}
		// Two nodes that lead its recovery at once both count it.
		pcnodetest.Eventually(o.t, "the expiry is counted", func() bool { return o.value(series) >= count })
	}
}

func (o observed) exportsMetrics() {
	want := o.value("pcnode_commit_duration_seconds_count")
	pcnodetest.Eventually(o.t, "the receiver has the commits of /metrics", func() bool {
		var got uint64
		for node := range o.Len() {
			for _, p := range o.otlp.Metric(o.Entry(node).Name, "pcnode.commit.duration").GetHistogram().GetDataPoints() {
				got += p.GetCount()
			}
		}
		return got > 0 && float64(got) == want && len(o.otlp.Metric("n3", "pcnode.in_doubt").GetGauge().GetDataPoints()) == 3
	})
}

func (o observed) namesAgree() {
	names := func(text, pattern string) (found []string) {
		for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
			found = append(found, match[1])
		}
		slices.Sort(found)
		return found
	}
	manual, err := os.ReadFile("../../../docs/monitoring.md")
	must(o.t, err)
	alerts, err := os.ReadFile("../../../deploy/alerts.yml")
	must(o.t, err)
	page := o.scrape(0)
	if served, listed := page.families, names(string(manual), "\n\\| `(pcnode_\\w+)"); !slices.Equal(served, listed) {
		o.t.Errorf("a node serves\n%v\nand the manual lists\n%v", served, listed)
	}
	used := names(string(alerts)+string(manual), `\b(pcnode_\w+)[{\[ )]`)
	if missing := slices.DeleteFunc(slices.Clone(used), func(name string) bool { return page.names[name] }); len(used) == 0 || len(missing) > 0 {
		o.t.Errorf("of the %d series in rules and queries, no node serves %v", len(used), missing)
	}
}

func (o observed) doubtsWhileAway() {
	const doubts, age, up = `pcnode_in_doubt{resource="b"}`, `pcnode_in_doubt_oldest_age_seconds{resource="b"}`, `pcnode_resource_up{resource="b"}`
	o.comesTo(0, doubts)
	teller, _ := o.teller(o.ClientConfig(), never, bank.AfterDecision)
	o.comesTo(3, doubts)
	o.KV("b").Process().Kill()
	teller.Kill()
	o.comesTo(0, up)
	o.comesTo(0, `pcnode_in_doubt{resource="a"}`)
	before := o.value(age, 0)
	pcnodetest.Eventually(o.t, "the branch grows older", func() bool { return o.value(age, 0) > before })
	o.comesTo(3, doubts)

	must(o.t, o.KV("b").Restart(o.ctx()))
	o.comesTo(3, up)
	o.comesTo(0, doubts)
	o.comesTo(0, age)
}

func (o observed) missesPeers() {
	for peers := 2; peers >= 0; peers-- {
		o.comesTo(float64(peers), "pcnode_peers_up", 0)
		o.comesTo(float64(min(peers, 1)), "pcnode_ready", 0)
		o.comesTo(3, "pcnode_members", 0)
		o.Node(peers).Kill()
	}
}
