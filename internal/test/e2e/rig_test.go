package e2e

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/lab/bank"
	"github.com/paxoscommit/paxoscommit/internal/lab/dbserver"
	"github.com/paxoscommit/paxoscommit/internal/lab/faultnet"
	"github.com/paxoscommit/paxoscommit/internal/lab/localcluster"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
)

const (
	account = "balance"
	// No deadline passes in a test, so only the fault under test can start a recovery.
	never = time.Hour
)

// The tests run one at a time and share two servers, with a table each.
var (
	servers [2]*dbserver.Postgres
	tables  atomic.Int64

	startServers = sync.OnceValue(func() (err error) {
		for i := range servers {
			if servers[i], err = dbserver.StartPostgres(context.Background(), dbserver.PostgresOptions{}); err != nil {
				return err
			}
		}
		return nil
	})
)

func TestMain(m *testing.M) {
	code := m.Run()
	for _, s := range servers {
		if s == nil {
			continue
		}
		if err := s.Close(); err != nil {
			fmt.Fprintln(os.Stderr, err)
			code = 1
		}
	}
	os.Exit(code)
}

// A rig is a cluster over the two servers, and what has been moved from the first
// to the second.
type rig struct {
	*localcluster.Cluster
	t       testing.TB
	table   string
	ledgers bank.Ledgers
	moved   int64
}

func newRig(t testing.TB, nodes int) *rig {
	t.Helper()
	testenv.RequirePostgres(t)
	must(t, startServers())
	return newRigWith(t, localcluster.Options{Nodes: nodes, Resources: []config.Resource{
		{Name: "a", Value: servers[0].URL()}, {Name: "b", Value: servers[1].URL()},
	}})
}

func newRigWith(t testing.TB, opts localcluster.Options) *rig {
	t.Helper()
	r := &rig{t: t, table: fmt.Sprint("ledger_", tables.Add(1)), Cluster: pcnodetest.StartCluster(t, opts)}
	var err error
	r.ledgers, err = bank.OpenAll(t.Context(), r.ClientConfig(), r.table, 64)
	must(t, err)
	t.Cleanup(func() { r.ledgers.Close() })
	for _, l := range r.ledgers {
		must(t, l.Create(r.ctx()))
	}
	return r
}

// in returns the rig as a subtest must use it.
func (r *rig) in(t testing.TB) *rig {
	outer := r.t
	r.t = t
	t.Cleanup(func() { r.t = outer })
	return r
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func (r *rig) ctx() context.Context { return pcnodetest.Context(r.t) }

func (r *rig) client(configPath string) *client.Client {
	r.t.Helper()
	c, err := client.Open(r.ctx(), configPath)
	must(r.t, err)
	r.t.Cleanup(func() { c.Close() })
	return c
}

// proxied returns a configuration that reaches each node through a proxy.
func (r *rig) proxied() (configPath string, proxies []*faultnet.Proxy) {
	routes := make(map[int]string)
	for i := range r.Len() {
		p := pcnodetest.Proxy(r.t, r.Entry(i).Address, nil)
		proxies = append(proxies, p)
		routes[i] = p.Addr()
	}
	return r.routed(routes), proxies
}

func (r *rig) routed(routes map[int]string) string {
	path, err := r.NewClientConfig("routed", routes)
	must(r.t, err)
	return path
}

func (r *rig) transfer(c *client.Client) error {
	err := c.Run(r.ctx(), func(ctx context.Context, tx *client.Tx) error { return r.ledgers.Move(ctx, tx, account, 1) })
	if err == nil {
		r.moved++
	}
	return err
}

// commits makes a few transfers, each readable as soon as it is reported.
func (r *rig) commits(c *client.Client) {
	r.t.Helper()
	for range 5 {
		must(r.t, r.transfer(c))
		r.audit()
	}
}

// teller starts an application that moves 1, and waits until it halts at the
// first of the points.
func (r *rig) teller(configPath string, timeout time.Duration, points ...bank.HaltPoint) (_ *bank.Teller, id string) {
	r.t.Helper()
	teller, err := bank.StartTeller(pcnodetest.Binary(r.t), bank.Transfer{
		Config: configPath, Table: r.table, Account: account, Amount: 1, Timeout: timeout, HaltAt: points,
	}, pcnodetest.RaceEnv)
	must(r.t, err)
	r.t.Cleanup(teller.Kill)
	id, err = teller.Await(r.ctx(), points[0])
	must(r.t, err)
	return teller, id
}

// told resumes a teller, and checks what the SDK tells it.
func (r *rig) told(teller *bank.Teller, want string) {
	r.t.Helper()
	teller.Resume()
	end, err := teller.Next(r.ctx())
	if must(r.t, err); end.Outcome != want {
		r.t.Fatalf("the application was told %+v, want %s", end, want)
	}
}

// sql runs statements on one server, as its administrator would.
func (r *rig) sql(server int, sql string) {
	r.t.Helper()
	conn, err := pgx.Connect(r.ctx(), servers[server].URL())
	must(r.t, err)
	defer conn.Close(r.ctx())
	_, err = conn.Exec(r.ctx(), sql)
	must(r.t, err)
}

// prepared asks the given servers, and not the code under test.
func (r *rig) prepared(on ...int) (gids []string) {
	r.t.Helper()
	for _, i := range on {
		conn, err := pgx.Connect(r.ctx(), servers[i].URL())
		must(r.t, err)
		rows, _ := conn.Query(r.ctx(), "SELECT gid FROM pg_prepared_xacts ORDER BY gid")
		gids, err = pgx.AppendRows(gids, rows, pgx.RowTo[string])
		must(r.t, errors.Join(err, conn.Close(r.ctx())))
	}
	return gids
}

func (r *rig) balances() (sums []int64) {
	r.t.Helper()
	// A pool may hold connections to a server that has restarted since.
	pcnodetest.Eventually(r.t, "the balances can be read", func() bool {
		var err error
		sums, err = r.ledgers.Sums(r.ctx(), account)
		return err == nil
	})
	return sums
}

func (r *rig) audit() {
	r.t.Helper()
	if got, prepared := r.balances(), r.prepared(0, 1); !slices.Equal(got, []int64{-r.moved, r.moved}) || len(prepared) > 0 {
		r.t.Fatalf("the balances are %v with %q prepared, want %d moved and nothing prepared", got, prepared, r.moved)
	}
}

// recoversTo waits for the nodes to finish a transfer of 1, and audits. The outcome
// is "committed", "aborted" or "either".
func (r *rig) recoversTo(outcome string) {
	r.t.Helper()
	pcnodetest.Eventually(r.t, "nothing is prepared", func() bool { return len(r.prepared(0, 1)) == 0 })
	must(r.t, r.ledgers.AwaitLocks(r.ctx(), account))
	if outcome == "committed" || outcome == "either" && r.balances()[1] != r.moved {
		r.moved++
	}
	r.audit()
	r.awaitNoDoubt()
}

func (r *rig) awaitNoDoubt() {
	r.t.Helper()
	pcnodetest.Eventually(r.t, "nothing is in doubt", func() bool { return r.Status(r.ctx()).InDoubt == 0 })
}

// revive starts the nodes that are down, and waits until all of them are ready.
func (r *rig) revive() {
	r.t.Helper()
	must(r.t, r.Start(r.ctx()))
	for i := range r.Len() {
		pcnodetest.Eventually(r.t, "the node is ready", func() bool { return r.ready(i) })
	}
}
