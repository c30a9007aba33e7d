package e2e

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/internal/base/badgerdb"
	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/lab/localcluster"
	"github.com/paxoscommit/paxoscommit/internal/node"
	"github.com/paxoscommit/paxoscommit/internal/node/crashpoint"
	"github.com/paxoscommit/paxoscommit/internal/node/httpapi"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	beginRoute     = "POST /v1/transactions"
	listRoute      = "GET /v1/transactions?state=in-doubt"
	heartbeatRoute = "POST /v1/callers/0123456789abcdef/heartbeat"
	service        = "service"
)

func TestHTTP(t *testing.T) {
	testenv.RequirePostgres(t)
	must(t, startServers())
	held := newContract(t)
	c := newCaller(newRigWith(t, localcluster.Options{
		Nodes: 3, TLS: true, KV: []string{service}, Webhook: service,
		Resources: []config.Resource{{Name: "postgres", Value: servers[0].URL()}, {Name: "maria", Value: testenv.StartMariaDB(t).URL()}},
	}), held)
	for _, b := range c.begin(0, never).Branches[:2] {
		c.connect(c.url(b), "INSERT INTO "+c.table+" VALUES ('"+account+"', 0)")
	}
	for _, s := range []struct {
		name string
		run  func(*caller)
	}{
		{"a commit", (*caller).commitsEverywhere},
		{"an abort", (*caller).abortsEverywhere},
		{"a branch that is not prepared", (*caller).unpreparedBranches},
		{"a caller in another database", (*caller).inAnotherDatabase},
		{"commits and an abort at once", (*caller).races},
		{"a caller that vanishes", (*caller).vanishes},
		{"a deadlock", (*caller).deadlocks},
		{"an SDK transaction", (*caller).meetsTheSDK},
		{"bad requests", (*caller).badRequests},
		{"no token", (*caller).withoutTheToken},
		{"a token for other resources", (*caller).withANarrowToken},
		{"the first node killed", (*caller).losesTheFirstNode},
		{"a node killed after the votes", (*caller).losesTheCommittingNode},
		{"a resource down", (*caller).losesAResource},
		{"no majority", (*caller).losesTheMajority},
		{"a node in another database", (*caller).meetsAStrayNode},
		{"a full node", (*caller).meetsAFullNode},
		{"forgotten", (*caller).outlivesTheRetention},
		{"all that the document promises", func(c *caller) {
			// A decided transaction is in doubt too briefly to catch here. httpapi's tests list some.
			brief := func(what string) bool { return strings.HasPrefix(what, "Doubt.outcome=") }
			if rest := slices.DeleteFunc(held.unshown(), brief); len(rest) > 0 {
				c.t.Errorf("no reply has shown %q", rest)
			}
		}},
	} {
		if !t.Run(s.name, func(t *testing.T) { c.in(t); s.run(c) }) {
			return // it may have left locks, or nodes down
		}
	}
}

func (c *caller) commitsEverywhere() {
	tx := c.begin(0, never)
	c.shows(1, tx, "pending", "working", "working", "working")
	c.work(tx.Branches...)
	c.shows(2, tx, "pending", "prepared", "prepared", "working")
	c.answers(1, tx, "commit", "committed")
	c.holds("committed")
	for node := range c.Len() {
		c.answers(node, tx, "commit", "committed")
		c.answers(node, tx, "abort", "committed")
		c.shows(node, tx, "committed", "committed", "committed", "committed")
	}
	c.holds("as it was")

	tx = c.ask(0, beginRoute, `{"resources":["postgres","maria","service"],"compact":true}`, http.StatusCreated)
	c.work(tx.Branches...)
	c.ask(1, tx.route("commit"), fmt.Sprintf(`{"roster":%q}`, tx.Roster), http.StatusOK, "committed")
	c.holds("committed")
}

func (c *caller) abortsEverywhere() {
	tx := c.begin(0, never)
	c.work(tx.Branches...)
	c.answers(1, tx, "abort", "aborted", "asked for")
	c.holds("aborted")
	must(c.t, c.ledgers.AwaitLocks(c.ctx(), account)) // the service's work was not prepared
	for node := range c.Len() {
		c.answers(node, tx, "commit", "aborted", "request") // whose, once the node has heard
		c.shows(node, tx, "aborted", "aborted", "aborted", "aborted")
	}
}

func (c *caller) unpreparedBranches() {
	for i := range c.ledgers {
		tx := c.begin(i, never)
		missing := tx.Branches[i]
		c.work(slices.Delete(slices.Clone(tx.Branches), i, i+1)...)
		c.answers(i, tx, "commit", "aborted", "resource "+missing.Resource+" is not prepared")
		if missing.Resource != service {
			c.work(missing) // too late, which only a sweep can see
		}
		c.comesToHold("aborted")
	}
}

func (c *caller) inAnotherDatabase() {
	tx := c.begin(0, never)
	stray := tx.Branches[0]
	conn := c.connect(servers[1].URL(), slices.Concat(stray.Begin, stray.Prepare)...)
	defer c.run(conn, "ROLLBACK PREPARED '"+stray.XID+"'")
	c.work(tx.Branches[1:]...)
	c.answers(0, tx, "commit", "aborted", "resource postgres", "another database")
	c.comesToHold("aborted")
}

// races sends the abort later in each round, by a share of the time that a commit takes.
func (c *caller) races() {
	var took time.Duration
	for round := range 8 {
		tx := c.begin(round%3, never)
		c.work(tx.Branches...)
		verbs := []string{"commit", "commit", "commit", "abort"}[:3+min(round%4, 1)]
		began := time.Now()
		outcomes := make([]string, len(verbs))
		var requests sync.WaitGroup
		for i, verb := range verbs {
			requests.Go(func() {
				if verb == "abort" {
					time.Sleep(took * time.Duration(round-1) / 8)
				}
				r, err := c.try(i%3, http.MethodPost, "/v1/transactions/"+tx.ID+"/"+verb, "")
				if outcomes[i] = r.Outcome; err != nil || r.status != http.StatusOK {
					c.t.Errorf("%s: %v %s", verb, err, r.body)
				} else if r.Outcome == "committed" {
					if got, err := c.ledgers.Sums(c.ctx(), account); err != nil || slices.Min(got) != c.moved+1 {
						c.t.Errorf("%s answered committed, and then the balances were %v: %v", verb, got, err)
					}
				}
			})
		}
		if requests.Wait(); len(verbs) == 3 {
			took = time.Since(began)
		}
		c.t.Logf("%q were answered %q", verbs, outcomes)
		if len(slices.Compact(slices.Clone(outcomes))) != 1 || len(verbs) == 3 && outcomes[0] != "committed" {
			c.t.Fatal("the answers differ, or nobody asked for that abort")
		}
		c.comesToHold(outcomes[0])
	}
}

func (c *caller) vanishes() {
	tx := c.begin(0, time.Second)
	c.work(tx.Branches...)
	c.comesToHold("aborted")
	if id, _ := wire.ParseTxID(tx.ID); time.Now().UnixMilli() < id.DeadlineMs() {
		c.t.Error("it was aborted before its deadline")
	}
	c.answers(1, tx, "commit", "aborted", "timeout of 1s")
}

// deadlocks turns the databases' own timeouts off, so that only a node can end it.
func (c *caller) deadlocks() {
	noTimeouts := []string{
		"SET LOCAL statement_timeout = 0; SET LOCAL lock_timeout = 0; SET LOCAL idle_in_transaction_session_timeout = 0",
		"SET max_statement_time = 0, innodb_lock_wait_timeout = 3600, wait_timeout = 3600",
	}
	for first := range 2 {
		patient := c.beginInTurn(func() reply { return c.begin(0, never) })
		hasty := c.beginInTurn(func() reply { return c.begin(1, never) })
		open := func(tx reply, i int) func(...string) error {
			conn := c.connect(c.url(tx.Branches[i]), append(tx.Branches[i].Begin, noTimeouts[i])...)
			return func(statements ...string) (err error) {
				for i := 0; i < len(statements) && err == nil; i++ {
					_, err = conn.ExecContext(c.ctx(), statements[i])
				}
				return err
			}
		}
		second := 1 - first
		held, wanted, hastyHeld, hastyWanted := open(patient, second), open(patient, first), open(hasty, first), open(hasty, second)
		must(c.t, held(c.add()))
		must(c.t, hastyHeld(c.add()))
		victim := make(chan error, 1)
		go func() { victim <- hastyWanted(c.add()) }()
		must(c.t, wanted(append([]string{c.add()}, patient.Branches[first].Prepare...)...))
		if err := <-victim; err == nil || errors.Is(err, context.DeadlineExceeded) {
			c.t.Fatalf("the statement that closed the cycle ended with %v", err)
		}
		c.answers(2, hasty, "abort", "aborted", `"cause":"deadlock"`)
		c.answers(0, hasty, "show", "aborted", `"cause":"deadlock"`)
		must(c.t, held(patient.Branches[second].Prepare...))
		c.work(patient.Branches[2])
		c.answers(2, patient, "commit", "committed")
		c.holds("committed")
	}
}

func (c *caller) meetsTheSDK() {
	sdk := c.client(c.ClientConfig())
	for _, outcome := range []string{"committed", "aborted"} {
		var tx reply
		err := sdk.Run(c.ctx(), func(ctx context.Context, own *client.Tx) error {
			for _, l := range c.ledgers {
				must(c.t, l.Add(ctx, own, account, 1))
			}
			tx.ID = own.ID()
			c.shows(0, tx, "pending")
			c.ask(1, tx.route("commit"), "", http.StatusConflict, "SDK")
			if outcome == "aborted" {
				c.answers(2, tx, "abort", "aborted")
			}
			return nil
		})
		if (err == nil) != (outcome == "committed") {
			c.t.Fatalf("the SDK was told %v, want %s", err, outcome)
		}
		c.answers(0, tx, "abort", outcome)
		c.answers(0, tx, "show", outcome)
		c.holds(outcome)
	}
}

func (c *caller) badRequests() {
	tx := c.ask(0, beginRoute, "\uFEFF{\"resources\": [\"maria\"]}\r\n", http.StatusCreated)
	id, err := wire.ParseTxID(tx.ID)
	if must(c.t, err); id.TimeoutMs != 30_000 {
		c.t.Errorf("the default timeout is %d ms", id.TimeoutMs)
	}
	c.ask(0, beginRoute, `{"resources":["orders"]}`, http.StatusBadRequest, "orders", "maria, postgres, service")
	for fields, want := range map[string]string{
		`"caller":"me"`: "16 to 64", `"isolation":"snapshot"`: "serializable", `"autocommit":false`: "guard", `"guard":"yes"`: "guard",
	} {
		c.ask(0, beginRoute, `{"resources":["maria"],`+fields+"}", http.StatusBadRequest, want)
	}
	c.ask(0, "POST /v1/callers/me/heartbeat", "", http.StatusBadRequest, "16 to 64")
	c.ask(0, heartbeatRoute, "", http.StatusOK)
	for _, route := range []string{beginRoute, heartbeatRoute, tx.route("commit"), tx.route("abort")} {
		c.ask(0, route, `{"timeuot":"1s"}`, http.StatusBadRequest, "timeuot")
		c.ask(0, route, strings.Repeat(" ", 64<<10+1), http.StatusRequestEntityTooLarge, "65536")
	}
	id.Cluster++
	for _, verb := range []string{"commit", "abort", "show"} {
		c.ask(0, reply{ID: "17"}.route(verb), "", http.StatusNotFound, "not a transaction id")
		c.ask(0, reply{ID: tx.Branches[0].XID}.route(verb), "", http.StatusNotFound, "xid")
		c.ask(0, reply{ID: id.String()}.route(verb), "", http.StatusNotFound, "belongs to cluster")
	}
	c.ask(0, listRoute+"&limit=1001", "", http.StatusBadRequest, "1000")
	c.ask(0, "GET /v2", "", http.StatusNotFound, "/v2")
	c.ask(0, "DELETE /v1/transactions", "", http.StatusMethodNotAllowed, "POST")
	c.ask(0, "POST /healthz", "", http.StatusMethodNotAllowed, "GET")
	c.shows(0, tx, "pending", "working")

	id.Cluster, id.Counter = id.Cluster-1, id.Counter+1000
	c.answers(0, reply{ID: id.String()}, "commit", "aborted", "no node knows")
}

func (c *caller) withoutTheToken() {
	tx := c.begin(0, never)
	wrong := *c
	wrong.http = &http.Client{Transport: &http.Transport{
		TLSClientConfig: &tls.Config{RootCAs: c.file.Keys.Current().Certs.Client("").RootCAs}, DisableKeepAlives: true,
	}}
	for _, route := range []string{beginRoute, heartbeatRoute, listRoute, tx.route("commit"), tx.route("abort"), tx.route("show")} {
		wrong.ask(0, route, "", http.StatusUnauthorized, "Authorization: Bearer")
	}
	for _, path := range []string{"/healthz", "/readyz", "/metrics"} {
		wrong.ask(0, "GET "+path, "", http.StatusOK)
	}
	wrong.ask(0, "GET /openapi.json", "", http.StatusOK, string(httpapi.Document))
	wrong.http = c.file.Keys.As(credential.Node).HTTPClient()
	wrong.ask(0, tx.route("abort"), "", http.StatusUnauthorized, "not this cluster's")
	c.answers(0, tx, "show", "pending")
}

func (c *caller) withANarrowToken() {
	tx := c.begin(0, never)
	narrow := c.as(c.addApp("narrow", "postgres"))
	narrow.ask(0, beginRoute, `{"resources":["postgres","maria"]}`, http.StatusForbidden, "may not use resource", `"resource":"maria"`)
	for _, verb := range []string{"commit", "abort", "show"} {
		narrow.ask(1, tx.route(verb), "", http.StatusForbidden, "outside the resources of application narrow")
	}
	c.answers(0, tx, "show", "pending")
	c.answers(0, tx, "abort", "aborted")
}

func (c *caller) losesTheFirstNode() {
	tx := c.begin(0, never)
	c.Node(0).Kill()
	c.work(tx.Branches...)
	c.answers(1, tx, "commit", "committed")
	c.holds("committed")
	must(c.t, c.Restart(0, "--crash-at", string(crashpoint.AfterVotes)))
	must(c.t, c.WaitReady(c.ctx()))
}

func (c *caller) losesTheCommittingNode() {
	tx := c.begin(1, never)
	c.work(tx.Branches...)
	if r, err := c.try(0, http.MethodPost, "/v1/transactions/"+tx.ID+"/commit", ""); err == nil {
		c.t.Fatalf("the node lived to answer %s", r.body)
	}
	c.comesToHold("committed")
	c.answers(2, tx, "commit", "committed")
}

func (c *caller) losesAResource() {
	committed, aborted := c.begin(1, never), c.begin(1, never)
	c.work(committed.Branches...)
	for _, b := range aborted.Branches[:2] {
		c.connect(c.url(b), slices.Concat(b.Begin, b.Prepare)...)
	}
	// The service prepares, and this request then learns nothing more of it.
	xid, err := wire.ParseXID(committed.Branches[2].XID)
	must(c.t, err)
	must(c.t, c.ledgers[2].(interface {
		Prepare(context.Context, wire.XID) error
	}).Prepare(c.ctx(), xid))
	c.KV(service).Process().Kill()
	c.answers(1, committed, "commit", "unknown", "resource service", "another node")
	c.shows(2, committed, "pending", "prepared", "prepared", "unknown")

	pcnodetest.Eventually(c.t, "both are in doubt, a page each", func() bool {
		next := c.ask(1, listRoute+"&limit=1", "", http.StatusOK).Next
		rest := c.ask(1, listRoute+"&after="+next, "", http.StatusOK).body
		return next == committed.ID && !strings.Contains(rest, next) && strings.Contains(rest, aborted.ID) && strings.Contains(rest, `"waiting":["maria","postgres"]`)
	})
	c.answers(2, aborted, "abort", "aborted")

	must(c.t, c.Start(c.ctx()))
	c.answers(0, committed, "commit", "committed")
	c.holds("committed")
}

// losesTheMajority holds a commit at the service, so that its votes reach one node.
func (c *caller) losesTheMajority() {
	tx := c.begin(0, never)
	c.work(tx.Branches...)
	c.KV(service).Process().Freeze()
	held := make(chan reply, 1)
	go func() {
		r, _ := c.try(0, http.MethodPost, "/v1/transactions/"+tx.ID+"/commit", "")
		held <- r
	}()
	// A begin takes longer than the commit's first question to the nodes.
	c.ask(0, beginRoute, `{"resources":["maria"]}`, http.StatusCreated)
	c.Node(1).Kill()
	c.Node(2).Kill()
	c.KV(service).Process().Thaw()
	if r := <-held; r.Outcome != "unknown" || !strings.Contains(r.Detail, "majority") {
		c.t.Fatalf("the commit answered %d %s", r.status, r.body)
	}
	must(c.t, c.Restart(0))
	pcnodetest.Eventually(c.t, "the node answers", func() bool {
		_, err := c.try(0, http.MethodGet, "/healthz", "")
		return err == nil
	})
	var requests sync.WaitGroup
	for _, route := range []string{tx.route("commit"), tx.route("abort"), tx.route("show"), beginRoute, heartbeatRoute, listRoute, "GET /readyz"} {
		requests.Go(func() {
			method, path, _ := strings.Cut(route, " ")
			r, err := c.try(0, method, path, map[string]string{beginRoute: `{"resources":["maria"]}`}[route])
			if r.status != http.StatusServiceUnavailable || !strings.Contains(r.Detail, "majority") || strings.Contains(route, tx.ID) != (r.Outcome == "unknown") {
				c.t.Errorf("%s answered %d %s: %v", route, r.status, r.body, err)
			}
		})
	}
	requests.Wait()
	must(c.t, c.Start(c.ctx()))
	outcome := c.ask(1, tx.route("commit"), "", http.StatusOK).Outcome
	c.holds(outcome)
	c.answers(0, tx, "commit", outcome)
}

// meetsAStrayNode gives one node a database that holds a branch of the right name.
func (c *caller) meetsAStrayNode() {
	must(c.t, localcluster.Edit(c.NodeConfig(2), func(f *config.File) {
		f.Resources[slices.IndexFunc(f.Resources, func(r config.Resource) bool { return r.Name == "postgres" })].Value = servers[1].URL()
	}))
	must(c.t, c.Restart(2))
	must(c.t, c.WaitReady(c.ctx()))
	tx := c.begin(0, never)
	c.connect(servers[1].URL(), slices.Concat(tx.Branches[0].Begin, tx.Branches[0].Prepare)...)
	c.work(tx.Branches[1:]...)
	c.answers(2, tx, "commit", "unknown", "resource postgres", "leads to database")
	c.ask(2, beginRoute, `{"resources":["postgres"]}`, http.StatusServiceUnavailable, "disagrees")
	c.answers(2, tx, "abort", "aborted")
	c.comesToHold("aborted")
}

func (c *caller) meetsAFullNode() {
	s := site{pretendDir: c.t.TempDir()}
	s.rig = newRigWith(c.t, localcluster.Options{
		Nodes: 1, ServeArgs: []string{"--pretend", s.pretendDir}, Resources: []config.Resource{{Name: "a", Value: servers[0].URL()}},
	})
	c = newCaller(s.rig, c.contract)
	const body = `{"resources":["a"]}`
	awaitBegin := func(status int) {
		pcnodetest.Eventually(c.t, fmt.Sprint("a begin answers ", status), func() bool {
			r, err := c.try(0, http.MethodPost, "/v1/transactions", body)
			return err == nil && r.status == status
		})
	}
	s.pretend(node.Pretence{FreeBytes: badgerdb.Reserve}, 0)
	awaitBegin(http.StatusServiceUnavailable)
	c.ask(0, beginRoute, body, http.StatusServiceUnavailable, "its disk is nearly full")
	s.pretend(node.Pretence{}, 0)
	awaitBegin(http.StatusCreated)
}

func (c *caller) outlivesTheRetention() {
	c = newCaller(newRigWith(c.t, localcluster.Options{
		Nodes: 1, Env: []string{"PCNODE_RETENTION=100ms"}, Resources: []config.Resource{{Name: "a", Value: servers[0].URL()}},
	}), c.contract)
	c.sql(0, fmt.Sprintf("INSERT INTO %s VALUES ('%s', 0)", c.table, account))
	committed, aborted := c.begin(0, time.Second), c.begin(0, time.Second)
	c.work(committed.Branches...)
	c.answers(0, committed, "commit", "committed")
	c.answers(0, aborted, "abort", "aborted")
	for _, tx := range []reply{committed, aborted} {
		c.awaitOutcome(0, tx, "forgotten")
		for _, verb := range []string{"commit", "abort", "show"} {
			c.answers(0, tx, verb, "forgotten")
		}
	}
	c.holds("committed")
}
