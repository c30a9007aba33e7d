package main

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/lab/dbserver"
	"github.com/paxoscommit/paxoscommit/internal/lab/localcluster"
	"github.com/paxoscommit/paxoscommit/internal/node"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
)

// A witness holds what the tools say against what a real transaction does.
type witness struct {
	*localcluster.Cluster
	client    tool
	pretences string
}

func startWitness(t *testing.T, opts localcluster.Options) witness {
	t.Helper()
	pretences := t.TempDir()
	opts.Nodes, opts.ServeArgs = 3, []string{"--pretend", pretences}
	c := pcnodetest.StartCluster(t, opts)
	return witness{c, tool(c.ClientConfig()), pretences}
}

func (w witness) pretend(t *testing.T, p node.Pretence, nodes ...string) {
	t.Helper()
	text, err := json.Marshal(p)
	noError(t, err)
	for _, name := range nodes {
		noError(t, os.WriteFile(filepath.Join(w.pretences, name), text, 0o600))
	}
}

// write runs a transaction that writes to a resource. Its timeout is how soon one that stalls fails.
func (w witness) write(t *testing.T, resource, timeout string) (committed bool) {
	t.Helper()
	return w.client.run(t, "exec", "--timeout", timeout, resource+"=INSERT INTO notes VALUES ('x')").code == 0
}

func (w witness) fails(t *testing.T, resource string) {
	t.Helper()
	pcnodetest.Eventually(t, "a transaction fails", func() bool { return !w.write(t, resource, "1s") })
}

// commits waits until status finds nothing wrong, and then expects the first try to commit.
func (w witness) commits(t *testing.T, resource string) {
	t.Helper()
	w.client.until(t, "status", 0, "The cluster can commit.")
	if !w.write(t, resource, "1m") {
		t.Fatal("status says that the cluster can commit, and a transaction did not")
	}
}

func (w witness) names(t *testing.T, resource, cause string) {
	t.Helper()
	w.client.until(t, "status", 0, "can commit, but not in "+resource+".", cause)
}

// refuses expects status to name the resource and the cause before any transaction has met
// it, and then a transaction to fail.
func (w witness) refuses(t *testing.T, resource, cause string) {
	t.Helper()
	w.names(t, resource, cause)
	w.fails(t, resource)
}

// startOrders returns a shop that has only its PostgreSQL, with so many slots for prepared transactions.
func startOrders(t *testing.T, slots string) shop {
	t.Helper()
	postgres := testenv.StartPostgresWith(t, dbserver.PostgresOptions{
		CheapLogins: true, SmallWAL: true, Settings: map[string]string{"max_prepared_transactions": slots},
	})
	s := shop{postgres: postgres, orders: "postgres://app:hunter2@" + postgres.Addr() + "/postgres?sslmode=disable"}
	s.inPostgres(t, "CREATE ROLE app LOGIN PASSWORD 'hunter2'", "CREATE TABLE notes (note text)", "GRANT ALL ON notes TO app")
	return s
}

func TestStatusSaysWhatATransactionWouldFind(t *testing.T) {
	t.Parallel()
	s := startOrders(t, "1")
	w := startWitness(t, localcluster.Options{Resources: []config.Resource{{Name: "orders", Value: s.orders}, {Name: "other", Value: "null://"}}})

	t.Run("two disks are full", func(t *testing.T) {
		w.pretend(t, node.Pretence{FreeBytes: 1 << 20}, "n1", "n2")
		const reason = "no majority takes new transactions (n1, n2: its disk is nearly full)"
		w.client.until(t, "status", exitFailed, "The cluster cannot commit: "+reason)
		w.fails(t, "orders")
		w.client.until(t, "doctor", exitFailed, "failure: majority, cluster", reason)
		// The nodes still finish what is in doubt, and a rolling restart must not wait for them.
		w.client.until(t, "tx list", 0)
		tool(w.NodeConfig(0)).until(t, "ready", 0)

		w.pretend(t, node.Pretence{}, "n2")
		w.commits(t, "orders")
	})

	t.Run("the slots are used up", func(t *testing.T) {
		s.inPostgres(t, "BEGIN", "PREPARE TRANSACTION 'left behind'")
		w.refuses(t, "orders", "slots for prepared transactions are all in use")
		w.client.until(t, "doctor", exitFailed, "failure: resource, orders: it cannot take a transaction: its slots", "To fix: look for old entries")
		s.inPostgres(t, "ROLLBACK PREPARED 'left behind'")
		w.commits(t, "orders")
	})
}

func TestStatusFailsWhenNoResourceCanPrepare(t *testing.T) {
	t.Parallel()
	s := startOrders(t, "0")
	c := pcnodetest.StartCluster(t, localcluster.Options{Nodes: 1, Resources: []config.Resource{{Name: "orders", Value: s.orders}}})
	client := tool(c.ClientConfig())
	client.until(t, "status", exitFailed, "The cluster cannot commit: no resource can take a transaction (orders: max_prepared_transactions is 0)")
	pcnode(t, "status", "--config", string(client), "--wait", "1h").expect(t, exitFailed, "waiting will not help")
	client.until(t, "status --json", exitFailed, `{"name":"orders","can_commit":false,"reason":"max_prepared_transactions is 0"`)
	if r := client.until(t, "doctor", exitFailed, "max_prepared_transactions is 0", "Failures: 1."); strings.Contains(r.stdout, "can commit") {
		t.Errorf("doctor says that it can commit:\n%s", r.stdout)
	}
}
