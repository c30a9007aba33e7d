package main

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/lab/dbserver"
	"github.com/paxoscommit/paxoscommit/internal/lab/localcluster"
	"github.com/paxoscommit/paxoscommit/internal/node"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
)

// Each stage breaks one thing under running nodes, and then fixes it.
func TestLongStatusFollowsEachObstacle(t *testing.T) {
	testenv.RequireLong(t)
	s, pair := startOrders(t, "10"), testenv.StartMariaDBPair(t)
	standby := testenv.StartStandby(t, s.postgres, dbserver.Synchronous)
	s.maria, s.billing = pair.Primary.Admin, "mysql://app:hunter2@"+pair.Primary.Addr()+"/app"
	s.inMaria(t, "CREATE USER app IDENTIFIED BY 'hunter2'", "GRANT ALL ON app.* TO app", "GRANT PROCESS ON *.* TO app", "CREATE TABLE app.notes (note text)")
	w := startWitness(t, localcluster.Options{
		Resources: []config.Resource{{Name: "orders", Value: s.orders}, {Name: "billing", Value: s.billing}},
		KV:        []string{"counters", "hook"}, Webhook: "hook",
	})
	w.commits(t, "orders")
	stage := func(name string, run func(t *testing.T)) {
		if !t.Run(name, run) {
			t.FailNow()
		}
	}

	const emit = "EXECUTE ON FUNCTION pg_logical_emit_message(boolean, text, text)"
	for _, c := range []struct {
		resource, cause string
		in              func(*testing.T, ...string)
		spoil, fix      []string
		stopsWrites     bool
	}{
		{
			"orders", "default_transaction_read_only is on", s.inPostgres,
			[]string{"ALTER SYSTEM SET default_transaction_read_only = on", "SELECT pg_reload_conf()"},
			[]string{"ALTER SYSTEM RESET default_transaction_read_only", "SELECT pg_reload_conf()"}, true,
		},
		{
			"orders", "default_transaction_read_only is on", s.inPostgres,
			[]string{"ALTER ROLE app SET default_transaction_read_only = true"}, []string{"ALTER ROLE app RESET ALL"}, true,
		},
		{"orders", "the role cannot make the write", s.inPostgres, []string{"REVOKE " + emit + " FROM PUBLIC"}, []string{"GRANT " + emit + " TO PUBLIC"}, false},
		{"billing", "the server is read-only", s.inMaria, []string{"SET GLOBAL read_only = 1"}, []string{"SET GLOBAL read_only = 0"}, true},
		{"billing", "read-only by default", s.inMaria, []string{"SET GLOBAL tx_read_only = 1"}, []string{"SET GLOBAL tx_read_only = 0"}, true},
	} {
		stage(c.cause, func(t *testing.T) {
			c.in(t, c.spoil...)
			w.names(t, c.resource, c.cause)
			if c.stopsWrites {
				w.fails(t, c.resource)
			}
			c.in(t, c.fix...)
			w.commits(t, c.resource)
		})
	}

	stage("a backup locks MariaDB", func(t *testing.T) {
		conn, err := s.maria.Conn(t.Context())
		noError(t, err)
		defer conn.Close()
		_, err = conn.ExecContext(t.Context(), "FLUSH TABLES WITH READ LOCK")
		noError(t, err)
		w.refuses(t, "billing", "writes wait for a lock on the whole server")
		_, err = conn.ExecContext(t.Context(), "UNLOCK TABLES")
		noError(t, err)
		w.commits(t, "billing")
	})

	stage("a synchronous standby stalls", func(t *testing.T) {
		standby.Stall()
		w.refuses(t, "orders", "the synchronous standbys did not acknowledge")
		standby.Resume()
		w.commits(t, "orders")
	})

	stage("a semi-synchronous replica stops", func(t *testing.T) {
		pair.Replica.Exec("STOP SLAVE")
		w.refuses(t, "billing", "replica")
		pair.Replica.Exec("START SLAVE")
		w.commits(t, "billing")
	})

	for _, name := range []string{"counters", "hook"} {
		stage(name+" hangs, and then is down", func(t *testing.T) {
			w.KV(name).Process().Freeze()
			w.names(t, name, "takes no transactions: no answer within")
			w.KV(name).Process().Kill()
			w.names(t, name, "connection refused")
			noError(t, w.KV(name).Restart(pcnodetest.Context(t)))
			w.client.until(t, "status", 0, "The cluster can commit.")
		})
	}

	// The nodes go on sweeping it, since it may hold branches that they cannot see.
	stage("a resource is removed", func(t *testing.T) {
		var before [3][]config.Resource
		w.KV("counters").Process().Kill()
		w.names(t, "counters", "unreachable from n1, n2, n3")
		for i := range before {
			noError(t, localcluster.Edit(w.NodeConfig(i), func(f *config.File) {
				before[i] = slices.Clone(f.Resources)
				f.Resources = slices.DeleteFunc(f.Resources, func(r config.Resource) bool { return r.Name == "counters" })
			}))
		}
		w.names(t, "counters", "it has been removed")
		noError(t, w.KV("counters").Restart(pcnodetest.Context(t)))
		for i := range before {
			noError(t, localcluster.Edit(w.NodeConfig(i), func(f *config.File) { f.Resources = before[i] }))
		}
		w.client.until(t, "status --json", 0, `{"name":"counters","can_commit":true`)
	})

	// The nodes' median still counts the last reading of the one that is down, and an application's does not.
	stage("a clock is days ahead while a node is down", func(t *testing.T) {
		w.Node(2).Kill()
		w.pretend(t, node.Pretence{ClockAhead: 100 * time.Hour}, "n2")
		w.client.until(t, "status", exitFailed, "The cluster cannot commit", "the clock of n2 is over 72 hours ahead")
		w.fails(t, "orders")
		w.pretend(t, node.Pretence{}, "n2")
		w.commits(t, "orders")
	})

	stage("the nodes lead to different databases", func(t *testing.T) {
		s.inPostgres(t, "CREATE DATABASE other")
		noError(t, localcluster.Edit(w.NodeConfig(1), func(f *config.File) {
			for i, r := range f.Resources {
				f.Resources[i].Value = strings.Replace(r.Value, "/postgres?", "/other?", 1)
			}
		}))
		noError(t, w.Restart(1))
		w.refuses(t, "orders", "the nodes do not agree on which database it is")
	})
}
