package e2e

import (
	"fmt"
	"os/exec"
	"strings"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
)

func TestHTTPExamples(t *testing.T) {
	r := newRig(t, 1)
	f, err := config.Load(r.ClientConfig())
	must(t, err)
	r.showAccounts()
	for script, tools := range map[string]string{
		"transfer.sh": "curl --version && jq --version && psql --version",
		"transfer.py": "/usr/bin/python3 -c 'import psycopg2'",
	} {
		t.Run(script, func(t *testing.T) {
			if err := exec.Command("sh", "-c", tools).Run(); err != nil {
				testenv.Require(t, fmt.Errorf("%s: %w", tools, err))
			}
			r := r.in(t)
			transfer := func(code int, want string) {
				t.Helper()
				cmd := exec.CommandContext(r.ctx(), "../../../examples/http/"+script, f.URL(r.Entry(0)), f.TokenFile, servers[0].URL(), servers[1].URL())
				cmd.Env = append(cmd.Environ(), "no_proxy=*")
				if out, err := cmd.CombinedOutput(); cmd.ProcessState.ExitCode() != code || !strings.Contains(string(out), want) {
					t.Fatalf("%v: %s", err, out)
				}
				r.audit()
			}
			r.moved += 100
			transfer(0, "committed\n")
			r.withoutAccount(1, func() { transfer(1, "aborted: ") })
			r.sql(1, fmt.Sprintf("ALTER TABLE %s ADD CONSTRAINT ceiling CHECK (value <= %d)", r.table, r.moved))
			defer r.sql(1, "ALTER TABLE "+r.table+" DROP CONSTRAINT ceiling")
			transfer(1, "aborted: ")
		})
	}
}

// withoutAccount has the table that showAccounts made hold no account 1 while run runs.
func (r *rig) withoutAccount(server int, run func()) {
	const view = "CREATE OR REPLACE VIEW accounts AS SELECT %d AS id, value AS balance FROM %s"
	r.sql(server, fmt.Sprintf(view, 2, r.table))
	defer r.sql(server, fmt.Sprintf(view, 1, r.table))
	run()
}
