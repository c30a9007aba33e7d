package e2e

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/lab/dbserver"
	"github.com/paxoscommit/paxoscommit/internal/lab/localcluster"
	"github.com/paxoscommit/paxoscommit/internal/node"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
	"github.com/paxoscommit/paxoscommit/rm/postgres"
)

// transferTimeout passes only when a test moves the nodes' clocks, however slow the machine.
const transferTimeout = 10 * time.Minute

// A failover is three nodes with a short retention, over databases whose roles are no
// superusers. Resource a is on a server that never fails. Resources b and kept share one that
// does. The nodes have no URL for kept: the keeper sweeps it.
type failover struct {
	site
	api    *caller
	keeper *client.Client

	steady  *dbserver.Postgres
	primary *dbserver.Postgres // whichever is the primary by rights
	standby *dbserver.Standby  // nil if there is none
	roles   map[string]dbserver.Role

	// Applications reach the primary through one relay, and the nodes and the keeper through another.
	apps, sweepers *relay
	sweptAt        string // the hosts in the sweepers' URLs
	clockAhead     time.Duration
}

// A layout says how the server that fails is run.
type layout struct {
	standby  bool
	mode     dbserver.StandbyMode
	twoHosts bool // the sweepers' URLs name both servers, in place of their relay
}

var (
	singleServer = layout{}
	synchronous  = layout{standby: true, mode: dbserver.Synchronous}
	asynchronous = layout{standby: true, mode: dbserver.Asynchronous}
)

func newFailover(t *testing.T, steady *dbserver.Postgres, l layout) *failover {
	t.Helper()
	f := &failover{steady: steady, primary: testenv.StartPostgresWith(t, dbserver.PostgresOptions{SmallWAL: true})}
	f.roles = map[string]dbserver.Role{
		"a":    testenv.CreateRole(t, steady, fmt.Sprint("a", tables.Add(1))),
		"b":    testenv.CreateRole(t, f.primary, "b"),
		"kept": testenv.CreateRole(t, f.primary, "kept"),
	}
	if l.standby {
		f.standby = testenv.StartStandby(t, f.primary, l.mode)
	}
	f.apps, f.sweepers = newRelay(t, f.primary.Addr()), newRelay(t, f.primary.Addr())
	if f.sweptAt = f.sweepers.Addr(); l.twoHosts {
		f.sweptAt = f.primary.Addr() + "," + f.standby.Addr()
	}
	f.pretendDir = t.TempDir()
	f.rig = newRigWith(t, localcluster.Options{
		Nodes: 3, Resources: []config.Resource{{Name: "a", Value: f.appURL("a")}, {Name: "b", Value: f.sweptURL("b")}},
		ServeArgs: []string{"--pretend", f.pretendDir}, Env: []string{config.Variable("retention") + "=" + shortRetention.String()},
	})
	must(t, localcluster.Edit(f.ClientConfig(), func(file *config.File) { file.Resources[1].Value = f.appURL("b") }))
	f.execute("kept", "CREATE TABLE "+f.table+" (key text PRIMARY KEY, value bigint NOT NULL)")
	f.api = newCaller(f.rig, newContract(t))
	f.revive()
	f.startKeeper()
	pcnodetest.Eventually(t, "every node has listed both resources", func() bool {
		report := f.Status(f.ctx())
		return len(report.Resources) == 2 && len(report.Resources[0].ReachableFrom)+len(report.Resources[1].ReachableFrom) == 2*f.Len()
	})
	if l.standby {
		must(t, f.standby.AwaitStreaming(f.ctx()))
	}
	return f
}

func (f *failover) appURL(resource string) string {
	if resource == "a" {
		return f.roles["a"].URL(f.steady.Addr())
	}
	return f.roles[resource].URL(f.apps.Addr())
}

func (f *failover) sweptURL(resource string) string {
	url := f.roles[resource].URL(f.sweptAt)
	if strings.Contains(f.sweptAt, ",") {
		url += "&target_session_attrs=read-write"
	}
	return url
}

func (f *failover) startKeeper() {
	f.t.Helper()
	kept, err := postgres.Open(f.sweptURL("kept"))
	must(f.t, err)
	f.t.Cleanup(func() { kept.Close() })
	f.keeper = f.client(f.ClientConfig())
	must(f.t, f.keeper.Keep(f.ctx(), "kept", kept))
}

// connect goes straight to the server that now holds a resource. The caller closes the connection.
func (f *failover) connect(resource string) *pgx.Conn {
	f.t.Helper()
	server := f.primary
	if resource == "a" {
		server = f.steady
	}
	conn, err := pgx.Connect(f.ctx(), f.roles[resource].URL(server.Addr()))
	must(f.t, err)
	return conn
}

func (f *failover) execute(resource, sql string) {
	f.t.Helper()
	conn := f.connect(resource)
	defer conn.Close(f.ctx())
	_, err := conn.Exec(f.ctx(), sql)
	must(f.t, err)
}

// column returns the rows of a query that selects one text.
func (f *failover) column(resource, sql string) []string {
	f.t.Helper()
	conn := f.connect(resource)
	defer conn.Close(f.ctx())
	rows, _ := conn.Query(f.ctx(), sql) // CollectRows reports the error
	texts, err := pgx.CollectRows(rows, pgx.RowTo[string])
	must(f.t, err)
	return texts
}

func (f *failover) accountsIn(resource string) []string {
	f.t.Helper()
	return f.column(resource, "SELECT key FROM "+f.table)
}

func (f *failover) preparedIn(resource string) []string {
	f.t.Helper()
	return f.column(resource, "SELECT gid FROM pg_prepared_xacts WHERE database = current_database()")
}

// await is Eventually for a condition that is costly to check.
func (f *failover) await(what string, holds func() bool) {
	f.t.Helper()
	pcnodetest.Eventually(f.t, what, func() bool {
		if holds() {
			return true
		}
		time.Sleep(100 * time.Millisecond)
		return false
	})
}

func (f *failover) setCommits(rule commitRule) {
	f.apps.set(rule)
	f.sweepers.set(rule)
}

// promote makes the standby the primary, and moves both addresses to it. It leaves the old primary as it is.
func (f *failover) promote() {
	f.t.Helper()
	must(f.t, f.standby.Promote(f.ctx()))
	f.primary = f.standby.Postgres
	f.apps.SetTarget(f.primary.Addr())
	f.sweepers.SetTarget(f.primary.Addr())
}

func (f *failover) crashAndPromote() {
	f.t.Helper()
	must(f.t, f.primary.Crash())
	f.promote()
}

// outlastRetention moves every node's clock past the deadlines so far, and waits until the
// nodes have forgotten whatever they think that they may.
func (f *failover) outlastRetention() {
	f.t.Helper()
	latestDeadline := time.Now().Add(f.clockAhead + transferTimeout)
	f.clockAhead += 2 * transferTimeout
	f.pretend(node.Pretence{ClockAhead: f.clockAhead}, 0, 1, 2)
	f.await("the retention has passed", func() bool { return f.watermarkPasses(latestDeadline.UnixMilli()) })
}

func (f *failover) restartNodes() {
	f.t.Helper()
	for i := range f.Len() {
		f.Node(i).Kill()
	}
	f.revive()
}

// logs reports whether some node has logged a line with all of the texts.
func (f *failover) logs(texts ...string) bool {
	for i := range f.Len() {
		for _, line := range f.linesOf(i, texts[0]) {
			if !slices.ContainsFunc(texts, func(text string) bool { return !strings.Contains(line, text) }) {
				return true
			}
		}
	}
	return false
}
