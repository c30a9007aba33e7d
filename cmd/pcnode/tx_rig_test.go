package main

import (
	"database/sql"
	"encoding/json"
	"fmt"
	"net/http"
	"path/filepath"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/lab/dbserver"
	"github.com/paxoscommit/paxoscommit/internal/lab/localcluster"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
)

// A shop is a cluster with orders in PostgreSQL and billing in MariaDB. Its files name
// the user app, which has no privilege beyond its tables.
type shop struct {
	*localcluster.Cluster
	postgres           *dbserver.Postgres
	orders, billing    string // app's URLs
	billingAdministers string
	maria              *sql.DB // as the administrator
}

func startShop(t *testing.T) shop {
	t.Helper()
	testenv.RequireMariaDB(t)
	postgres, maria := testenv.StartPostgres(t), testenv.StartMariaDB(t)
	s := shop{
		postgres: postgres, maria: testenv.OpenMariaDB(t, maria.URL()), billingAdministers: maria.URL(),
		orders: "postgres://app:hunter2@" + postgres.Addr() + "/postgres?sslmode=disable", billing: "mysql://app:hunter2@" + maria.Addr() + "/app",
	}
	s.inPostgres(t, "CREATE ROLE app LOGIN PASSWORD 'hunter2'", "CREATE TABLE notes (note text)", "GRANT ALL ON notes TO app")
	s.inMaria(t, "CREATE USER app IDENTIFIED BY 'hunter2'", "GRANT ALL ON app.* TO app", "GRANT PROCESS ON *.* TO app", "CREATE TABLE notes (note text)")
	s.Cluster = pcnodetest.StartCluster(t, localcluster.Options{
		Nodes: 3, Resources: []config.Resource{{Name: "orders", Value: s.orders}, {Name: "billing", Value: s.billing}},
	})
	return s
}

func (s shop) superuser(t *testing.T) *pgx.Conn {
	t.Helper()
	conn, err := pgx.Connect(t.Context(), s.postgres.URL())
	noError(t, err)
	t.Cleanup(func() { conn.Close(t.Context()) })
	return conn
}

func (s shop) inPostgres(t *testing.T, statements ...string) {
	t.Helper()
	conn := s.superuser(t)
	for _, statement := range statements {
		_, err := conn.Exec(t.Context(), statement)
		noError(t, err)
	}
}

func (s shop) inMaria(t *testing.T, statements ...string) {
	t.Helper()
	conn, err := s.maria.Conn(t.Context())
	noError(t, err)
	defer conn.Close()
	for _, statement := range statements {
		_, err := conn.ExecContext(t.Context(), statement)
		noError(t, err)
	}
}

// xaRecover returns the data column of one form of XA RECOVER.
func (s shop) xaRecover(t *testing.T, statement string) (all []string) {
	t.Helper()
	rows, err := s.maria.QueryContext(t.Context(), statement)
	noError(t, err)
	defer rows.Close()
	for rows.Next() {
		var number int
		var data string
		noError(t, rows.Scan(&number, &number, &number, &data))
		all = append(all, data)
	}
	noError(t, rows.Err())
	return all
}

// post repeats a request to n1 until it succeeds.
func (s shop) post(t *testing.T, path, body string, into any) {
	t.Helper()
	f, err := config.Load(s.ClientConfig())
	noError(t, err)
	pcnodetest.Eventually(t, "n1 serves "+path, func() bool {
		request, err := http.NewRequestWithContext(t.Context(), http.MethodPost, f.URL(f.Nodes[0])+"/v1/transactions"+path, strings.NewReader(body))
		noError(t, err)
		request.Header.Set("Authorization", "Bearer "+string(f.Token))
		request.Header.Set("Content-Type", "application/json")
		response, err := http.DefaultClient.Do(request)
		noError(t, err)
		defer response.Body.Close()
		return response.StatusCode < 300 && json.NewDecoder(response.Body).Decode(into) == nil
	})
}

// prepare plays an HTTP caller up to its commit. owner is its role in PostgreSQL.
func (s shop) prepare(t *testing.T, owner string) (id string) {
	t.Helper()
	var begun struct {
		ID       string
		Branches []struct{ Begin, Prepare []string }
	}
	s.post(t, "", `{"resources":["orders","billing"],"timeout":"10m"}`, &begun)
	script := func(i int) []string {
		b := begun.Branches[i]
		return append(append(b.Begin, fmt.Sprintf("INSERT INTO notes VALUES ('%s')", begun.ID)), b.Prepare...)
	}
	s.inPostgres(t, append([]string{"SET ROLE " + owner}, script(0)...)...)
	s.inMaria(t, script(1)...)
	return begun.ID
}

func (s shop) commit(t *testing.T, id string) string {
	t.Helper()
	var verdict struct{ Outcome string }
	s.post(t, "/"+id+"/commit", "{}", &verdict)
	return verdict.Outcome
}

// expectRows fails unless nothing is prepared, and each database has so many of id's rows.
func (s shop) expectRows(t *testing.T, id string, want int) {
	t.Helper()
	count, conn, inMaria := "SELECT count(*) FROM notes WHERE note = '"+id+"'", s.superuser(t), 0
	noError(t, s.maria.QueryRowContext(t.Context(), count).Scan(&inMaria))
	if inPostgres := query(t, conn, count); inPostgres != fmt.Sprint(want) || inMaria != want {
		t.Errorf("PostgreSQL has %s rows and MariaDB %d, want %d", inPostgres, inMaria, want)
	}
	if n, xa := query(t, conn, "SELECT count(*) FROM pg_prepared_xacts"), s.xaRecover(t, "XA RECOVER"); n != "0" || len(xa) > 0 {
		t.Errorf("still prepared: %s in PostgreSQL, and %q", n, xa)
	}
}

// A tool runs commands with one file.
type tool string

func (file tool) run(t *testing.T, args ...string) transcript {
	t.Helper()
	r := pcnode(t, append(args, "--config", string(file))...)
	t.Logf("$ pcnode %s\n%s%s", strings.Join(args, " "), r.stdout, r.stderr)
	if strings.ContainsAny(r.stdout+r.stderr, "\x1b\a\r") {
		t.Errorf("a control character was printed: %q", r.stdout+r.stderr)
	}
	return r
}

// until repeats a command until it exits with code and prints each phrase.
func (file tool) until(t *testing.T, line string, code int, phrases ...string) (r transcript) {
	t.Helper()
	pcnodetest.Eventually(t, fmt.Sprintf("%s exits with %d and prints %q", line, code, phrases), func() bool {
		r = file.run(t, strings.Fields(line)...)
		for _, phrase := range phrases {
			if !strings.Contains(r.stdout+r.stderr, phrase) {
				return false
			}
		}
		return r.code == code
	})
	return r.expect(t, code)
}

// variant writes a changed copy of the file beside it.
func (file tool) variant(t *testing.T, name string, change func(*config.File)) tool {
	t.Helper()
	f, err := config.Load(string(file))
	noError(t, err)
	change(f)
	path := filepath.Join(filepath.Dir(string(file)), name+".toml")
	noError(t, f.Save(path))
	return tool(path)
}

// awaitDoubts waits, more cheaply than until, for the nodes to have so many in doubt.
func awaitDoubts(t *testing.T, c *localcluster.Cluster, want uint32) {
	t.Helper()
	pcnodetest.Eventually(t, fmt.Sprint(want, " in doubt"), func() bool { return c.Status(t.Context()).InDoubt == want })
}
