package main

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/lab/localcluster"
	"github.com/paxoscommit/paxoscommit/internal/ops/inspect"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/wire"
)

// The stages share a shop, and the last ones leave it damaged.
func TestOperatorsTools(t *testing.T) {
	t.Parallel()
	s := startShop(t)
	client := tool(s.ClientConfig())
	for _, stage := range []struct {
		name string
		run  func(*testing.T, shop, tool)
	}{
		{"healthy", testHealthy},
		{"an ordinary commit", testShowCommit},
		{"a caller that has gone", testResolveUndecided},
		{"wrong URLs and users", testDoctorOnFiles},
		{"wrong settings", testDoctorOnServers},
		{"no majority", testNoMajority},
		{"a commit that cannot be finished", testStuckCommit},
	} {
		if !t.Run(stage.name, func(t *testing.T) { stage.run(t, s, client) }) {
			return
		}
	}
}

func testHealthy(t *testing.T, s shop, client tool) {
	client.until(t, "doctor", 0, "Failures: 0.", "reachable and set up rightly, from this machine, n1, n2, n3", "a sync takes", "nothing is in doubt")
	for _, file := range []tool{tool(filepath.Join(filepath.Dir(s.ClientConfig()), config.AdminFile)), tool(s.NodeConfig(1))} {
		file.until(t, "tx list", 0, "Nothing is in doubt.")
	}
	client.until(t, "tx list --json", 0, `{"in_doubt":0,"transactions":[],"complete":true,"gaps":[]}`)
}

func testShowCommit(t *testing.T, _ shop, client tool) {
	var done struct{ ID string }
	client.until(t, "exec --json orders=SELECT(1) billing=SELECT(1)", 0).decode(t, &done)
	client.until(t, "tx show "+done.ID, 0, "committed", "SDK", "prepared at 0, finished", "No branch waits.", done.ID+".")
	client.until(t, "tx resolve "+done.ID+" --json", 0, `"outcome":"committed"`, `"finished":true,"waits_for":[]`)

	id, err := wire.ParseTxID(done.ID)
	noError(t, err)
	id.Counter += 1000
	client.until(t, "tx show "+id.String(), 0, "pending", "or the id is mistyped")
	id.Cluster++
	client.run(t, "tx", "resolve", id.String()).expect(t, exitFailed, "belongs to cluster "+id.Cluster.String())
}

func testResolveUndecided(t *testing.T, s shop, client tool) {
	id := s.prepare(t, "app")
	awaitDoubts(t, s.Cluster, 1)
	client.until(t, "tx list", 0, id, "pending", "billing,orders", "its HTTP caller to commit or abort, until its deadline in")

	gid := query(t, s.superuser(t), "SELECT gid FROM pg_prepared_xacts")
	raw, asSQL := s.xaRecover(t, "XA RECOVER")[0], s.xaRecover(t, "XA RECOVER FORMAT='SQL'")[0]
	t.Logf("the databases show %s, %s and %s", gid, raw, asSQL)
	client.until(t, "tx show "+gid, 0, gid, "pending", "branches at 0", "which may abort it")
	for _, xid := range []string{raw, asSQL} {
		var shown inspect.Transaction
		client.until(t, "tx show --json "+xid, 0, `"outcome":"pending"`).decode(t, &shown)
		if shown.ID != id || len(shown.Instances) != 3 || shown.Instances[1].State != inspect.StatePrepared || shown.Instances[2].State != inspect.StatePrepared {
			t.Errorf("%s is shown as %+v", xid, shown)
		}
		for _, a := range shown.Acceptors {
			if a.Answered && a.Promised != "0" {
				t.Errorf("looking has started a ballot: %+v", a)
			}
		}
	}

	tool(s.NodeConfig(0)).run(t, "tx", "resolve", raw, "--wait", "1m").expect(t, exitFailed, "aborted at ", "No branch waits.")
	s.expectRows(t, id, 0)
	if outcome := s.commit(t, id); outcome != "aborted" {
		t.Errorf("its caller is told %s", outcome)
	}
}

func testNoMajority(t *testing.T, s shop, client tool) {
	id := s.prepare(t, "app")
	s.Node(1).Kill()
	s.Node(2).Kill()
	awaitDoubts(t, s.Cluster, 1)
	const waits = "a majority of the nodes: n2 is down (connection refused), n3 is down"
	client.until(t, "tx list", exitFailed, id, "unknown", waits, "may be in doubt unseen", "pcnode serve --config")
	client.until(t, "tx show "+id, exitUnknown, waits, "Finish no branch by hand")
	client.until(t, "tx resolve --json --wait 0 "+id, exitUnknown, `"outcome":"unknown"`, `"finished":false`)
	client.until(t, "doctor", exitFailed, "pcnode serve --config n2.toml", "1 of 3 nodes are up", "a sync takes", id)

	s.Node(0).Kill()
	if r := client.until(t, "tx list", exitFailed, "may be in doubt unseen"); strings.Contains(r.stdout, "Nothing") {
		t.Errorf("with no node up, it says %s", r.stdout)
	}
	// A node that starts alone takes no votes, and still tells what it sees.
	noError(t, s.Restart(0))
	pcnodetest.Eventually(t, "n1 has swept", func() bool { return s.Status(t.Context()).InDoubt == 1 })
	client.until(t, "tx list", exitFailed, id, "n1 has not heard from a majority since it started")

	noError(t, localcluster.Edit(s.NodeConfig(2), func(f *config.File) { f.Resources = []config.Resource{{Name: "orders", Value: s.orders}} }))
	noError(t, s.Start(pcnodetest.Context(t)))
	client.run(t, "tx", "resolve", id, "--wait", "1m").expect(t, exitFailed, "aborted", "No branch waits.")
	s.expectRows(t, id, 0)
	client.until(t, "doctor", 0, "warning: resource, billing: it is missing on n3")
}

func testStuckCommit(t *testing.T, s shop, client tool) {
	s.inPostgres(t, "GRANT postgres TO app")
	patient, hasty := s.prepare(t, "postgres"), s.prepare(t, "postgres")
	s.inPostgres(t, "REVOKE postgres FROM app") // now the nodes' role cannot finish these
	for _, id := range []string{patient, hasty} {
		if outcome := s.commit(t, id); outcome != "committed" {
			t.Fatalf("the outcome is %s", outcome)
		}
	}
	const denied = `permission denied to set role "postgres"`
	client.until(t, "tx list", 0, patient+"  committed", hasty, "resource orders, in which n", denied)
	client.until(t, "tx list --limit 1", 0, "the oldest 1 of at least 2")
	client.until(t, "tx resolve --wait 0 "+patient, 0, "committed", denied, "billing   committed", "orders    prepared", "keep trying")
	client.until(t, "doctor", exitFailed, "a branch cannot be finished from", `role "postgres" has prepared branches`, "at least 2 in doubt")

	noError(t, s.postgres.Crash())
	client.until(t, "tx list", 0, patient, "resource orders, which is unreachable: ", "no node can list resource orders")
	client.until(t, "tx show "+patient, 0, "committed", "orders    unknown")
	noError(t, s.postgres.Restart(pcnodetest.Context(t)))

	gid := query(t, s.superuser(t), "SELECT gid FROM pg_prepared_xacts WHERE gid LIKE '"+hasty+".%'")
	s.inPostgres(t, "ROLLBACK PREPARED '"+gid+"'", "ALTER ROLE app SUPERUSER")
	client.run(t, "tx", "resolve", patient, "--wait", "1m").expect(t, 0, "committed", "No branch waits.")
	s.expectRows(t, patient, 1)
	client.until(t, "doctor", exitFailed, "finished against their transaction's outcome", "DAMAGE")
}

func TestTxUsage(t *testing.T) {
	const id = "pc-1-1-1-1-s1-1"
	for line, want := range map[string]string{
		"tx":                                "list, show, resolve",
		"tx show":                           "give a transaction's id",
		"tx show " + id + " " + id:          "one transaction at a time",
		"tx show pc-1-1-1":                  "cut short",
		"tx resolve postgres://u:hunter2@h": "begin with pc-",
		"tx resolve --commit " + id:         "unknown option --commit",
		"tx resolve --wait -1s " + id:       "must not be negative",
		"tx list --limit 1001":              "from 1 to 1000",

		"tx close --as committed --reason gone " + id:           "--resource must name",
		"tx close --resource a --as commit --reason gone " + id: "committed or aborted",
		"tx close --resource a --as aborted " + id:              "--reason must say why",
	} {
		inProcess(t, strings.Fields(line)...).expect(t, exitUsage, want)
	}
}
