package script

import (
	"database/sql"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	_ "github.com/jackc/pgx/v5/stdlib"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/lab/dbserver"
	"github.com/paxoscommit/paxoscommit/internal/lab/localcluster"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
)

// A rig is a node with the resources pg and maria, whose users are no superusers. The databases
// pgFrom and mariaFrom are there to be dumped, and pooled is pg behind a PgBouncer with a pool of one.
type rig struct {
	file      *config.File
	postgres  *dbserver.Postgres
	pgFrom    string // its URL
	mariaPort int
	databases map[string]*sql.DB
}

func startRig(t *testing.T) *rig {
	r := &rig{postgres: testenv.StartPostgres(t), databases: map[string]*sql.DB{}}
	to, from := testenv.CreateRole(t, r.postgres, "pg"), testenv.CreateRole(t, r.postgres, "source")
	must(t, r.postgres.Exec(t.Context(), "CREATE ROLE tenant", "GRANT tenant TO pg"))
	pooler := testenv.StartPgBouncer(t, dbserver.PgBouncerOptions{Target: r.postgres.Addr(), Roles: []dbserver.Role{to}, PoolSize: 1})
	r.pgFrom = from.URL(r.postgres.Addr())
	urls := map[string]string{"pg": to.URL(r.postgres.Addr()), "pgFrom": r.pgFrom, "pooled": to.URL(pooler.Addr()) + "&default_query_exec_mode=exec"}
	for name, url := range urls {
		db, err := sql.Open("pgx", url)
		must(t, err)
		t.Cleanup(func() { db.Close() })
		r.databases[name] = db
	}

	maria := testenv.StartMariaDB(t)
	r.mariaPort = maria.Port()
	r.databases["admin"] = testenv.OpenMariaDB(t, maria.URL())
	r.sql(t, "admin", "CREATE DATABASE source CHARACTER SET utf8mb4", "CREATE USER plain", "CREATE ROLE tenant",
		"GRANT ALL ON app.* TO plain", "GRANT ALL ON source.* TO plain", "GRANT tenant TO plain")
	mariaURL := "mysql://plain@" + maria.Addr() + "/"
	r.databases["maria"], r.databases["mariaFrom"] = testenv.OpenMariaDB(t, mariaURL+"app"), testenv.OpenMariaDB(t, mariaURL+"source")

	cluster := pcnodetest.StartCluster(t, localcluster.Options{Nodes: 1, Resources: []config.Resource{
		{Name: "pg", Value: urls["pg"]}, {Name: "pooled", Value: urls["pg"]}, {Name: "maria", Value: mariaURL + "app"},
	}})
	var err error
	r.file, err = config.Load(cluster.ClientConfig())
	must(t, err)
	for i := range r.file.Resources {
		if resource := &r.file.Resources[i]; resource.Name == "pooled" {
			resource.Value = urls["pooled"] + "&timezone=Asia/Tokyo"
		}
	}
	return r
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func (r *rig) sql(t *testing.T, database string, statements ...string) {
	t.Helper()
	for _, statement := range statements {
		_, err := r.databases[database].ExecContext(t.Context(), statement)
		must(t, err)
	}
}

func (r *rig) value(t *testing.T, database, query string) (text string) {
	t.Helper()
	must(t, r.databases[database].QueryRowContext(t.Context(), query).Scan(&text))
	return text
}

// run fails the test unless the transaction has the outcome.
func (r *rig) run(t *testing.T, want Outcome, expectRows *int64, args ...string) Result {
	t.Helper()
	scripts, err := Read(r.file, args)
	must(t, err)
	batch, err := Open(scripts, expectRows)
	must(t, err)
	defer batch.Close()
	result := batch.Run(t.Context(), r.file.Path, pcnodetest.Timeout)
	if result.Outcome != want {
		t.Fatalf("%q: %s, want %s: %s", args, result.Outcome, want, result.Reason)
	}
	return result
}

// counts returns the result's counts as LINE:COMMAND=ROWS.
func counts(result Result) string {
	var all []string
	for _, s := range result.Statements {
		if s.Rows != nil {
			all = append(all, fmt.Sprintf("%d:%s=%d", s.Line, s.Command, *s.Rows))
		}
	}
	return strings.Join(all, " ")
}

// scriptFile returns @FILE for a file with the text.
func scriptFile(t *testing.T, text string) string {
	path := filepath.Join(t.TempDir(), "script.sql")
	must(t, os.WriteFile(path, []byte(text), 0o600))
	return "@" + path
}

func output(t *testing.T, program string, args ...string) string {
	t.Helper()
	path, err := exec.LookPath(program)
	testenv.Require(t, err)
	var complaints strings.Builder
	cmd := exec.CommandContext(t.Context(), path, args...)
	cmd.Stderr = &complaints
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v: %s", program, err, &complaints)
	}
	return string(out)
}

func (r *rig) pgDump(t *testing.T, flags ...string) string {
	dir, err := dbserver.FindPostgres()
	must(t, err)
	return output(t, dbserver.PostgresProgram(dir, "pg_dump"), append(flags, "--data-only", r.pgFrom)...)
}

func (r *rig) mariaDump(t *testing.T, flags ...string) string {
	connect := []string{"--no-defaults", "--host=127.0.0.1", fmt.Sprint("--port=", r.mariaPort), "--user=plain", "--no-create-info"}
	return output(t, "mariadb-dump", append(append(connect, flags...), "source", "awkward")...)
}
