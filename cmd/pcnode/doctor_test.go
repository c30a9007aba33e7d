package main

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/badgerdb"
	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/lab/localcluster"
	"github.com/paxoscommit/paxoscommit/internal/node"
	"github.com/paxoscommit/paxoscommit/internal/ops/doctor"
	"github.com/paxoscommit/paxoscommit/internal/ops/status"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
)

func testDoctorOnFiles(t *testing.T, s shop, client tool) {
	s.inPostgres(t, "CREATE DATABASE other")
	astray := client.variant(t, "astray", func(f *config.File) {
		f.Resources = []config.Resource{
			{Name: "orders", Value: strings.Replace(s.orders, "/postgres?", "/other?", 1)},
			{Name: "billing", Value: strings.Replace(s.billing, "hunter2", "hunter22", 1)},
			{Name: "stock", Value: "env:PCNODE_TEST_UNSET"},
			{Name: "garbled", Value: "postgres://u:hunter2/@127.0.0.1/a"},
		}
	})
	noError(t, os.Chmod(string(astray), 0o644))
	astray.until(t, "doctor", exitFailed,
		"failure: resource, orders: its URL leads to different databases", " on this machine; ", " on n1, n2, n3",
		"failure: resource, billing: from this machine: it cannot be listed", "Access denied",
		"warning: resource, stock: it is not checked from this machine", "failure: resource, stock: no node that is up has it",
		"URL is ambiguous", "astray.toml, which holds a resource's password")

	client.variant(t, "mighty", func(f *config.File) {
		f.Resources = []config.Resource{{Name: "orders", Value: s.postgres.URL()}, {Name: "billing", Value: s.billingAdministers}}
	}).until(t, "doctor", exitFailed,
		`failure: resource, orders: from n1, n2, n3: the user "app" cannot finish the branches that this file's user "postgres" prepares`,
		`warning: resource, billing: from n1, n2, n3: the user "app" cannot end a connection`, "GRANT CONNECTION ADMIN")
}

func testDoctorOnServers(t *testing.T, s shop, client tool) {
	const foreign, table = "'pc-1-1-1-1-s1-1.1'", "`red\x1b[31m`"
	s.inPostgres(t, "ALTER SYSTEM SET fsync = off", "SELECT pg_reload_conf()", "SET ROLE app", "BEGIN", "PREPARE TRANSACTION "+foreign)
	s.inMaria(t, "SET GLOBAL innodb_flush_log_at_trx_commit = 2", "CREATE TABLE "+table+" (n int) ENGINE=MyISAM")
	const everywhere = "from this machine, n1, n2, n3: "
	client.until(t, "doctor", exitFailed,
		everywhere+"fsync is off", "To fix: set fsync = on", everywhere+"innodb_flush_log_at_trx_commit is not 1",
		"[31m (MyISAM) cannot be rolled back", "warning: resource, orders: prepared branches of another cluster")
	s.inPostgres(t, "ALTER SYSTEM RESET fsync", "SELECT pg_reload_conf()", "ROLLBACK PREPARED "+foreign)
	s.inMaria(t, "SET GLOBAL innodb_flush_log_at_trx_commit = 1", "DROP TABLE "+table)
}

// reissue has the certificate in a file of the cluster expire at another time.
func reissue(t *testing.T, dir, name string, expiry time.Time) {
	t.Helper()
	admin, err := config.Load(filepath.Join(dir, config.AdminFile))
	noError(t, err)
	ca, err := tls.LoadX509KeyPair(admin.CAFile, admin.CAKeyFile())
	noError(t, err)
	path := filepath.Join(dir, name)
	text, err := os.ReadFile(path)
	noError(t, err)
	block, rest := pem.Decode(text)
	cert, err := x509.ParseCertificate(block.Bytes)
	noError(t, err)
	cert.NotAfter = expiry
	block.Bytes, err = x509.CreateCertificate(nil, cert, ca.Leaf, cert.PublicKey, ca.PrivateKey)
	noError(t, err)
	noError(t, os.WriteFile(path, append(pem.EncodeToMemory(block), rest...), 0o600))
}

func TestDoctorOnMachines(t *testing.T) {
	t.Parallel()
	pretences := t.TempDir()
	c := pcnodetest.NewCluster(t, localcluster.Options{
		Nodes: 3, TLS: true, Resources: []config.Resource{{Name: "a", Value: "null://"}},
		ServeArgs: []string{"--pretend", pretences}, Env: []string{config.Variable("retention") + "=200ms"},
	})
	client, dir := tool(c.ClientConfig()), filepath.Dir(c.ClientConfig())
	pretend := func(name string, p node.Pretence) {
		text, err := json.Marshal(p)
		noError(t, err)
		noError(t, os.WriteFile(filepath.Join(pretences, name), text, 0o600))
	}

	noError(t, c.Restart(0))
	client.until(t, "doctor", exitFailed, "has not formed", "start every node", "pcnode serve --config n3.toml", "what is in doubt cannot be told")
	noError(t, c.Start(pcnodetest.Context(t)))
	pcnodetest.Eventually(t, "forgetting begins", func() bool { return c.Status(t.Context()).ForgottenBefore != nil })

	var report doctor.Report
	client.until(t, "doctor --json", 0, "valid until", "the clocks are within").decode(t, &report)
	checked := map[string]bool{}
	for _, f := range report.Findings {
		checked[f.Check] = true
	}
	for _, check := range strings.Fields("node majority version clock disk credentials certificate resource transactions forgetting") {
		if !checked[check] {
			t.Errorf("the check %s is missing from %+v", check, report)
		}
	}
	old := "pc-" + clusterTag(t, c) + "-1-1-1-s1-1"
	client.until(t, "tx show "+old, 0, "forgotten", "it may have committed")
	client.until(t, "tx resolve "+old, exitUnknown, "forgotten")

	client.variant(t, "wrong-token", func(f *config.File) { f.TokenFile = writeTemp(t, "token", config.NewSecret()) }).
		until(t, "doctor", exitFailed, "does not accept this token", "copy the token")

	pretend("n1", node.Pretence{FreeBytes: badgerdb.Reserve + 512<<20})
	pretend("n3", node.Pretence{ClockAhead: time.Minute})
	reissue(t, dir, "n2.pem", time.Now().Add(48*time.Hour))
	noError(t, os.Chmod(filepath.Join(dir, "token"), 0o644))
	client.until(t, "doctor", 0, "warning: disk, n1", "warning: clock, n3", "ahead of the nodes' median",
		"warning: certificate, n2: its certificate is expiring", "rotate certificates",
		"warning: credentials, this machine: every user can read", "warning: credentials, n1: every user can read")

	// Forgetting waits for a node that is frozen, while the others' time goes on.
	c.Node(2).Freeze()
	pretend("n1", node.Pretence{ClockAhead: time.Hour, FreeBytes: 1 << 20})
	pretend("n2", node.Pretence{ClockAhead: time.Hour})
	reissue(t, dir, "ca.pem", time.Now().Add(72*time.Hour))
	client.until(t, "doctor", exitFailed, "failure: node, n3", "no answer within", "failure: disk, n1: 1 MiB are free", "warning: forgetting",
		"warning: clock, this machine", "behind the nodes' median", "warning: certificate, n1: its CA is expiring", "rotate ca")
	c.Node(2).Thaw()

	reissue(t, dir, "client.pem", time.Now().Add(-time.Hour))
	client.until(t, "doctor", exitFailed, "failure: certificate, this machine", "expired at", "replace the certificate")
}

func clusterTag(t *testing.T, c *localcluster.Cluster) (tag string) {
	t.Helper()
	f, err := config.Load(c.ClientConfig())
	noError(t, err)
	pcnodetest.Eventually(t, "a node answers", func() bool {
		members := status.SurveyNodes(t.Context(), f, f.Nodes).Members
		tag = members.Cluster.String()
		return members.Epoch != 0
	})
	return tag
}
