package e2e

import (
	"context"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/lab/bank"
	"github.com/paxoscommit/paxoscommit/internal/lab/dbserver"
	"github.com/paxoscommit/paxoscommit/internal/lab/localcluster"
	"github.com/paxoscommit/paxoscommit/internal/ops/doctor"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
)

const serverConnections = 3

// A pooledSite is a server behind PgBouncer, with the databases a and b. Each has a role of its
// name, and the role node is a member of both.
type pooledSite struct {
	*dbserver.Postgres
	a, b, node dbserver.Role
	pooler     *dbserver.PgBouncer
}

func newPooledSite(t *testing.T) pooledSite {
	s := pooledSite{Postgres: testenv.StartPostgres(t)}
	s.a, s.b, s.node = testenv.CreateRole(t, s.Postgres, "a"), testenv.CreateRole(t, s.Postgres, "b"), testenv.CreateRole(t, s.Postgres, "node")
	must(t, s.Exec(t.Context(), "GRANT a, b TO node"))
	s.pooler = testenv.StartPgBouncer(t, dbserver.PgBouncerOptions{Target: s.Addr(), Roles: []dbserver.Role{s.a, s.b, s.node}, PoolSize: serverConnections})
	return s
}

// at returns the two resources as their own roles reach them at an address.
func (s pooledSite) at(addr string) []config.Resource {
	const unprepared = "&default_query_exec_mode=exec"
	return []config.Resource{{Name: "a", Value: s.a.URL(addr) + unprepared}, {Name: "b", Value: s.b.URL(addr) + unprepared}}
}

// pooledRig starts nodes with those resources, for applications that go through the pooler. It
// returns the applications' file.
func (s pooledSite) pooledRig(t *testing.T, forNodes []config.Resource) (*rig, *config.File) {
	r := &rig{t: t, table: fmt.Sprint("ledger_", tables.Add(1))}
	r.Cluster = pcnodetest.StartCluster(t, localcluster.Options{Nodes: 3, Resources: forNodes})
	must(t, localcluster.Edit(r.ClientConfig(), func(f *config.File) { f.Resources = s.at(s.pooler.Addr()) }))
	f, err := config.Load(r.ClientConfig())
	must(t, err)
	r.ledgers, err = bank.OpenAll(t.Context(), r.ClientConfig(), r.table, 4*serverConnections)
	must(t, err)
	t.Cleanup(func() { r.ledgers.Close() })
	for _, l := range r.ledgers {
		must(t, l.Create(r.ctx()))
	}
	return r, f
}

// crowd starts more transfers on one row than the pooler has server connections.
func (r *rig) crowd(c *client.Client, each int) (wait func()) {
	var callers sync.WaitGroup
	ctx := r.ctx()
	for range 3 * serverConnections {
		r.moved += int64(each)
		callers.Go(func() {
			for range each {
				move := func(ctx context.Context, tx *client.Tx) error { return r.ledgers.Move(ctx, tx, account, 1) }
				if err := c.Run(ctx, move); err != nil {
					r.t.Error(err)
					return
				}
			}
		})
	}
	return callers.Wait
}

func (r *rig) awaitMoved() {
	r.t.Helper()
	pcnodetest.Eventually(r.t, "every transfer is in both databases", func() bool {
		return slices.Equal(r.balances(), []int64{-r.moved, r.moved})
	})
}

// awaitFindings waits until what doctor says of the resources, as lines that begin with their
// levels, has the phrases.
func (r *rig) awaitFindings(f *config.File, phrases ...string) {
	r.t.Helper()
	pcnodetest.Eventually(r.t, "doctor says "+strings.Join(phrases, ", "), func() bool {
		var text string
		for _, found := range doctor.Run(r.ctx(), f).Findings {
			if found.Check == "resource" {
				text += string(found.Level) + " " + found.Subject + ": " + found.Message + ": " + found.Fix + "\n"
			}
		}
		r.t.Log(text)
		return !slices.ContainsFunc(phrases, func(phrase string) bool { return !strings.Contains(text, phrase) })
	})
}

func TestApplicationsBehindPgBouncer(t *testing.T) {
	s := newPooledSite(t)

	t.Run("nodes in the same pool", func(t *testing.T) {
		r, f := s.pooledRig(t, s.at(s.pooler.Addr()))
		r.awaitFindings(f, "failure a: from n1, n2, n3: it shares a pooler's connections", "name the server itself, or a pool that no application uses")
		pcnodetest.Eventually(t, "the nodes log the fix", func() bool { return len(r.logged("a pool that no application uses")) > 0 })
		// A node's file does not say where applications connect, but their branches leave a trace.
		own, err := config.Load(filepath.Join(filepath.Dir(r.ClientConfig()), "n1.toml"))
		must(t, err)
		must(t, r.transfer(r.client(r.ClientConfig())))
		r.awaitFindings(own, "it shares a pooler's connections")
	})

	t.Run("nodes with a role of their own", func(t *testing.T) {
		url := s.node.URL(s.pooler.Addr()) + "&dbname="
		r, f := s.pooledRig(t, []config.Resource{{Name: "a", Value: url + "a"}, {Name: "b", Value: url + "b"}})
		r.awaitFindings(f, "ok a: ", "ok b: ")
		c := r.client(r.ClientConfig())
		r.crowd(c, 5)()
		r.awaitMoved()

		// The application dies with its branches prepared, and lock waiters have the rest of its pool.
		teller, _ := r.teller(r.ClientConfig(), never, bank.BeforeVotes)
		wait := r.crowd(c, 1)
		must(t, s.Await(r.ctx(), "SELECT count(*) >= $1 FROM pg_stat_activity WHERE wait_event_type = 'Lock'", serverConnections-1))
		teller.Kill()
		wait()
		r.awaitMoved()
		r.awaitNoDoubt()

		must(t, s.Exec(r.ctx(), "REVOKE b FROM node"))
		r.awaitFindings(f, "ok a: ", `failure b: from n1, n2, n3: the user "node" cannot finish`, "GRANT b TO node")
		if err := r.transfer(c); err == nil || !strings.Contains(err.Error(), "GRANT b TO node") {
			t.Fatalf("a transfer that the nodes could not finish gave %v", err)
		}
		r.awaitMoved()
	})

	// pg_upgrade leaves the same roles and tables under another system identifier.
	t.Run("an upgrade under a running application", func(t *testing.T) {
		name := pcnodetest.Proxy(t, s.Addr(), nil)
		r, _ := s.pooledRig(t, s.at(name.Addr()))
		c := r.client(r.ClientConfig())
		r.crowd(c, 1)()
		r.awaitMoved()
		r.awaitNoDoubt()

		upgraded := testenv.StartPostgres(t)
		for _, role := range []dbserver.Role{s.a, s.b} {
			testenv.CreateRole(t, upgraded, role.Name)
			must(t, upgraded.Exec(r.ctx(), "ALTER ROLE "+role.Name+" PASSWORD '"+role.Password+"'"))
		}
		must(t, s.pooler.SetTarget(r.ctx(), upgraded.Addr()))
		name.SetTarget(upgraded.Addr())
		for _, l := range r.ledgers {
			must(t, l.Create(r.ctx()))
		}
		r.moved = 0
		pcnodetest.Eventually(t, "the nodes have followed", func() bool { return r.transfer(c) == nil })
		r.crowd(c, 2)()
		r.awaitMoved()
		r.awaitNoDoubt()
	})
}

func TestDoctorOnStandbys(t *testing.T) {
	server := testenv.StartPostgresWith(t, dbserver.PostgresOptions{SmallWAL: true})
	role := testenv.CreateRole(t, server, "app")
	standby := testenv.StartStandby(t, server, dbserver.Asynchronous)
	resources := []config.Resource{{Name: "a", Value: role.URL(server.Addr())}}
	r := &rig{t: t, Cluster: pcnodetest.StartCluster(t, localcluster.Options{Nodes: 1, Resources: resources})}
	f, err := config.Load(r.ClientConfig())
	must(t, err)
	r.awaitFindings(f, "warning a: from this machine, n1: it has standbys", "synchronous_standby_names is empty")

	must(t, server.SetSynchronousStandbys(r.ctx(), standby.Name))
	r.awaitFindings(f, "ok a: ")

	must(t, standby.Promote(r.ctx()))
	f.Resources[0].Value = role.URL(standby.Addr())
	r.awaitFindings(f, "failure a: from n1: the synchronous standbys did not acknowledge", "failure a: from n1: its URL leads to an old primary")
}
