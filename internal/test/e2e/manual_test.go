package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/lab/bank"
	"github.com/paxoscommit/paxoscommit/internal/lab/ports"
	"github.com/paxoscommit/paxoscommit/internal/ops/inspect"
	"github.com/paxoscommit/paxoscommit/internal/test/manualtest"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
)

// showAccounts gives each server the manual's table, as a view of the rig's, until the test ends.
func (r *rig) showAccounts() {
	for i := range servers {
		r.sql(i, "CREATE VIEW accounts AS SELECT 1 AS id, value AS balance FROM "+r.table+"; INSERT INTO "+r.table+" VALUES ('"+account+"', 0)")
		r.t.Cleanup(func() { dropAccounts(r.t, i, "VIEW") })
	}
}

func dropAccounts(t testing.TB, server int, kind string) {
	if out, err := exec.Command("psql", servers[server].URL(), "-c", "DROP "+kind+" IF EXISTS accounts").CombinedOutput(); err != nil {
		t.Errorf("%v: %s", err, out)
	}
}

// follow pastes a page's commands into a shell that stops at the first failure, and returns
// what they print. Only the databases' URLs and the cluster's ports differ from the page's.
func follow(t *testing.T, commands []string) string {
	block, err := ports.Reserve()
	must(t, err)
	t.Cleanup(block.Release)
	dir := t.TempDir()
	for name, text := range map[string]string{
		"Makefile": "build:\n\tmkdir bin && cp pcnode.sh bin/pcnode\n",
		"pcnode.sh": fmt.Sprintf("#!/bin/sh\n[ \"$1\" != init ] || set -- \"$@\" --base-port %d\nexec '%s' \"$@\"\n",
			block.Base, pcnodetest.Binary(t)),
	} {
		must(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o700))
	}
	script := strings.NewReplacer(
		"postgres://app@localhost:5432/orders", "'"+servers[0].URL()+"'", "postgres://app@localhost:5433/billing", "'"+servers[1].URL()+"'",
	).Replace(strings.Join(commands, ""))
	if strings.Contains(script, "localhost") {
		t.Fatalf("these would reach a server that is not the test's:\n%s", script)
	}
	shell := exec.CommandContext(pcnodetest.Context(t), "bash", "-ec", `trap 'kill $(jobs -p) 2>/dev/null || :; wait' EXIT`+"\n"+script)
	shell.Dir, shell.Env = dir, append(shell.Environ(), pcnodetest.RaceEnv)
	shell.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	shell.Cancel = func() error { return syscall.Kill(-shell.Process.Pid, syscall.SIGTERM) }
	out, err := shell.CombinedOutput()
	if err != nil {
		t.Fatalf("%v:\n%s", err, out)
	}
	return string(out)
}

func TestReadme(t *testing.T) {
	readme := manualtest.Read(t, "README.md")
	r := newRig(t, 1)
	r.showAccounts()

	follow(t, readme.Section("On your own PostgreSQL").Blocks("sh"))
	r.moved += 100
	r.audit()

	example := filepath.Join(t.TempDir(), "transfer")
	if out, err := exec.Command("go", "build", "-o", example, "../../../examples/transfer").CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	transfer := func(want string) {
		if out, err := exec.Command(example, r.ClientConfig(), servers[0].URL(), servers[1].URL()).CombinedOutput(); !strings.HasSuffix(string(out), want) {
			t.Fatalf("%v: %s", err, out)
		}
		r.audit()
	}
	r.withoutAccount(1, func() { transfer("there is no such account\n") })
	r.moved += 100
	transfer("committed\n")
}

func TestGettingStarted(t *testing.T) {
	testenv.RequirePostgres(t)
	must(t, startServers())
	for i := range servers {
		t.Cleanup(func() { dropAccounts(t, i, "TABLE") })
	}
	page := manualtest.Read(t, "docs/getting-started.md")
	out := follow(t, page.Blocks("sh"))
	page.MustShow(t, out)
	if !strings.Contains(out, "balance 800\nbalance 1200\n") {
		t.Errorf("the balances are not the page's:\n%s", out)
	}
}

// The steps are those of "The loss of a majority" in docs/operations.md.
func TestAnOperatorOutlivesTheLossOfAMajority(t *testing.T) {
	r := newRig(t, 3)
	for _, loss := range []struct {
		point   bank.HaltPoint
		outcome string
	}{{bank.BeforeVotes, "aborted"}, {bank.BetweenCommits, "committed"}} {
		point, outcome := loss.point, loss.outcome
		kill, id := r.haltAt(point)
		r.Node(1).Kill()
		r.Node(2).Kill()
		kill()

		gid := r.prepared(0, 1)[0]
		if listed, _, _ := strings.Cut(gid, "."); listed != id {
			t.Fatalf("%s does not start with the id %s", gid, id)
		}
		show := r.operate("tx show --json " + id)
		show.wait() // its code says that there is no majority
		var shown inspect.Transaction
		if err := json.Unmarshal(show.stdout.Bytes(), &shown); err != nil || shown.ID != id || shown.Outcome != "unknown" && string(shown.Outcome) != outcome {
			t.Fatalf("%s: tx show printed %s%s: %v", point, &show.stdout, show.said(), err)
		}
		must(t, r.Node(0).Stop(pcnodetest.Timeout))

		verb := "ROLLBACK"
		if visible := !slices.Equal(r.balances(), []int64{-r.moved, r.moved}); visible || shown.Outcome == "committed" {
			verb = "COMMIT"
		}
		for server := range servers {
			for _, gid := range r.prepared(server) {
				r.sql(server, verb+" PREPARED '"+gid+"'")
			}
		}

		for i := range r.Len() {
			must(t, os.Rename(r.storeOf(i), filepath.Join(t.TempDir(), "lost")))
		}
		r.revive()
		r.recoversTo(outcome)
		r.commits(r.client(r.ClientConfig()))
	}
}
