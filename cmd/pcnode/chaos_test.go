package main

import (
	"bytes"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/paxoscommit/paxoscommit/chaos"
	"github.com/paxoscommit/paxoscommit/internal/lab/dbserver"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
)

// ownTempDir gives later children a temporary directory, and returns a test of
// whether they left it empty.
func ownTempDir(t *testing.T) (expectEmpty func()) {
	pcnodetest.Binary(t)
	dir := t.TempDir()
	t.Setenv("TMPDIR", dir)
	return func() {
		t.Helper()
		if left, _ := os.ReadDir(dir); len(left) > 0 {
			t.Errorf("left behind: %v", left)
		}
	}
}

func expectNoTrace(t *testing.T, server *dbserver.Postgres) {
	t.Helper()
	conn, err := pgx.Connect(t.Context(), server.URL())
	noError(t, err)
	defer conn.Close(t.Context())
	var prepared, tables int
	noError(t, conn.QueryRow(t.Context(),
		"SELECT (SELECT count(*) FROM pg_prepared_xacts), (SELECT count(*) FROM pg_tables WHERE schemaname = 'public')").Scan(&prepared, &tables))
	if prepared+tables > 0 {
		t.Errorf("the database has %d prepared transactions and %d tables", prepared, tables)
	}
}

func TestChaosReportsInJSONAndKeepsFilesOnRequest(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "kept")
	var report map[string]any
	pcnode(t, "chaos", "--seed", "3", "--duration", "1s", "--nodes", "1", "--min-committed", "1", "--dir", dir, "--json").
		expect(t, 0, "seed 3", "the faults have ended").decode(t, &report)
	for field, positive := range map[string]bool{"committed": true, "faults": true, "violations": false, "unresolved": false} {
		if n, ok := report[field].(float64); !ok || n > 0 != positive {
			t.Errorf("%s is %v", field, report[field])
		}
	}
	if report["aborted"] == nil || report["unknown"] == nil || report["dir"] != dir {
		t.Errorf("the report is %v", report)
	}
	inProcess(t, "chaos", "--dir", dir).expect(t, exitUsage, "is not empty")
}

func TestChaosKeepsTheEvidenceOfAFailureButNoPassword(t *testing.T) {
	server := testenv.StartPostgres(t)
	parsed, err := url.Parse(server.URL())
	noError(t, err)
	password, _ := parsed.User.Password()
	file := writeTemp(t, "url", server.URL())
	ownTempDir(t)

	var report chaos.RunReport
	r := pcnode(t, "chaos", "--seed", "4", "--duration", "1s", "--nodes", "1", "--min-committed", "1000000000", "--json",
		"--resource", "a="+server.URL(), "--resource", "b=file:"+file)
	r.decode(t, &report)
	r.expect(t, exitFailed, "traffic: ", "are in "+report.Dir, "pcnode chaos --seed 4 --duration 1s --nodes 1 --resource a=URL --resource "+shellWord("b=file:"+file))
	if report.Violations > 0 || strings.Contains(r.stdout+r.stderr, password) {
		t.Errorf("a violation or the password:\n%s\n%s", r.stdout, r.stderr)
	}
	for name, want := range map[string]string{
		"report.json": `"seed": 4`, "history.jsonl": `"committed"`, "resources.json": `"pc-`, "timeline.log": "seed 4", "n1.log": "reached a resource",
	} {
		if text, _ := os.ReadFile(filepath.Join(report.Dir, name)); !bytes.Contains(text, []byte(want)) {
			t.Errorf("%s lacks %s", name, want)
		}
	}
	noError(t, filepath.WalkDir(report.Dir, func(path string, _ fs.DirEntry, err error) error {
		if text, _ := os.ReadFile(path); bytes.Contains(text, []byte(password)) {
			t.Errorf("%s holds the password", path)
		}
		return err
	}))
	expectNoTrace(t, server)
}

func TestChaosLeavesNothingAfterCtrlC(t *testing.T) {
	server := testenv.StartPostgres(t)
	expectEmpty := ownTempDir(t)
	c := spawn(t, "chaos", "--seed", "5", "--duration", "1h", "--resource", "a="+server.URL(), "--resource", "b="+server.URL())
	pcnodetest.Eventually(t, "a process is killed", func() bool { return strings.Contains(c.stderr.String(), "kill -9") || c.Exited() })
	c.Signal(syscall.SIGINT)
	if r := c.finish(t).expect(t, exitFailed, "pcnode: interrupted\n"); r.stdout != "" {
		t.Errorf("a run without a verdict printed %s", r.stdout)
	}
	expectEmpty()
	expectNoTrace(t, server)
}

func TestChaosLeavesNoServerAfterCtrlCInAFailover(t *testing.T) {
	testenv.RequirePostgres(t)
	testenv.RequirePgBouncer(t)
	pcnodetest.Binary(t)
	// Servers that root starts run as another user, who must be able to get here.
	dir, err := os.MkdirTemp("", "pcnode-test-")
	noError(t, err)
	defer os.RemoveAll(dir)
	noError(t, os.Chmod(dir, 0o711))
	t.Setenv("TMPDIR", dir)

	c := spawn(t, "chaos", "--failover", "--seed", "13", "--duration", "1h", "--nodes", "1")
	pcnodetest.Eventually(t, "the servers have started", func() bool { return strings.Contains(c.stderr.String(), "created the table") || c.Exited() })
	pcnodetest.Eventually(t, "a failover begins", func() bool { return strings.Contains(c.stderr.String(), "promoting") || c.Exited() })
	c.Signal(syscall.SIGINT)
	c.finish(t).expect(t, exitFailed, "pcnode: interrupted\n")
	if left, _ := os.ReadDir(dir); len(left) > 0 {
		t.Errorf("left behind: %v", left)
	}
}

func TestChaosRefusesADatabaseThatCannotPrepare(t *testing.T) {
	server := testenv.StartPostgresWith(t, dbserver.PostgresOptions{Settings: map[string]string{"max_prepared_transactions": "0"}})
	expectEmpty := ownTempDir(t)
	pcnode(t, "chaos", "--resource", "a="+server.URL(), "--resource", "b="+server.URL()).expect(t, exitFailed, "resource a: max_prepared_transactions is 0")
	expectEmpty()
	expectNoTrace(t, server)
}

func TestChaosSimIsFixedByItsSeed(t *testing.T) {
	simulate := func(seed string) (r chaos.SimReport) {
		inProcess(t, "chaos", "sim", "--seed", seed, "--runs", "3", "--json").expect(t, 0).decode(t, &r)
		r.Seconds = 0
		return r
	}
	first := simulate("7")
	if first.Seed != 7 || first.Runs != 3 || first.Committed == 0 || first.Violations != 0 {
		t.Errorf("the report is %+v", first)
	}
	if again := simulate("7"); again != first {
		t.Errorf("one seed gave %+v, and then %+v", first, again)
	}
	if simulate("70").Digest == first.Digest {
		t.Error("two seeds gave one digest")
	}
	inProcess(t, "--seed", "7", "chaos", "sim", "--runs", "3").expect(t, 0, "3 runs from seed 7")
}

func TestChaosWrongUsage(t *testing.T) {
	t.Setenv("PCNODE_TEST_UNSET", "")
	const a = "--resource a=postgres://u:hunter2@127.0.0.1:1/a "
	for line, want := range map[string]string{
		"--duration 0s":                          "from 1s to 1h",
		"--duration 20":                          `invalid value "20" for --duration`,
		"--seed -1":                              `invalid value "-1" for --seed`,
		"--nodes 4":                              "odd number",
		"--settle -1s":                           "negative",
		"--dir " + writeTemp(t, "file", ""):      "not a directory",
		"--failover --webhook":                   "starts its own PostgreSQL servers",
		"--failover " + a:                        "starts its own PostgreSQL servers",
		"smi":                                    "no arguments",
		a:                                        "at least two resources",
		a + a:                                    "given twice",
		a + "--resource b":                       "is not NAME=URL",
		a + "--resource b=kv://:hunter2@h:1":     "only postgres://",
		a + "--resource b=env:PCNODE_TEST_UNSET": "PCNODE_TEST_UNSET is not set",
		"sim --runs 0":                           "at least 1",
		"sim --seed x":                           `invalid value "x" for --seed`,
		"sim --duration 1s":                      "unknown option --duration",
	} {
		inProcess(t, strings.Fields("chaos "+line)...).expect(t, exitUsage, want)
	}
}
