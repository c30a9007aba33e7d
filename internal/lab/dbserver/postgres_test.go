package dbserver_test

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/paxoscommit/paxoscommit/internal/lab/dbserver"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
)

// query returns the first value of the last statement's result.
func query(t *testing.T, url, sql string) string {
	t.Helper()
	conn, err := pgconn.Connect(t.Context(), url)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close(t.Context())
	results, err := conn.Exec(t.Context(), sql).ReadAll()
	if err != nil {
		t.Fatal(err)
	}
	return string(results[len(results)-1].Rows[0][0])
}

func gone(path string) bool {
	_, err := os.Stat(path)
	return errors.Is(err, fs.ErrNotExist)
}

func TestLifeCycle(t *testing.T) {
	s := testenv.StartPostgresWith(t, dbserver.PostgresOptions{Settings: map[string]string{"max_prepared_transactions": "7"}})
	dir := filepath.Dir(query(t, s.URL(), "CREATE TABLE t AS SELECT 42 AS n; SHOW data_directory"))

	wrong, _ := url.Parse(s.URL())
	wrong.User = url.UserPassword("postgres", "wrong")
	if _, err := pgx.Connect(t.Context(), wrong.String()); err == nil || !strings.Contains(err.Error(), "28P01") {
		t.Errorf("with a wrong password: %v", err)
	}

	if err := s.Crash(); err != nil {
		t.Fatal(err)
	}
	if _, err := pgx.Connect(t.Context(), s.URL()); err == nil {
		t.Fatal("the server is up after a crash")
	}
	if err := s.Restart(t.Context()); err != nil {
		t.Fatal(err)
	}
	got := query(t, s.URL(), "SELECT concat_ws(' ', n, current_setting('max_prepared_transactions'), current_setting('fsync')) FROM t")
	if want := "42 7 on"; got != want {
		t.Errorf("after a restart: %q, want %q", got, want)
	}

	if err := s.Close(); err != nil || !gone(dir) {
		t.Errorf("Close = %v; directory gone: %v", err, gone(dir))
	}
	if s.Restart(t.Context()) == nil {
		t.Error("a closed server was restarted")
	}
}

func TestBadSettingIsNamed(t *testing.T) {
	testenv.RequirePostgres(t)
	_, err := dbserver.StartPostgres(t.Context(), dbserver.PostgresOptions{Settings: map[string]string{"no_such_setting": "1"}})
	if err == nil || !strings.Contains(err.Error(), "no_such_setting") {
		t.Fatalf("Start = %v", err)
	}
}

func TestNothingOutlivesAKilledParent(t *testing.T) {
	const childEnv = "PGSERVER_TEST_CHILD"
	if os.Getenv(childEnv) != "" {
		fmt.Println(testenv.StartPostgres(t).URL())
		_, _ = io.Copy(io.Discard, os.Stdin)
		return
	}
	testenv.RequirePostgres(t)
	child := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
	child.Env = append(os.Environ(), childEnv+"=1")
	_, inErr := child.StdinPipe()
	out, outErr := child.StdoutPipe()
	if err := errors.Join(inErr, outErr, child.Start()); err != nil {
		t.Fatal(err)
	}
	var url string
	if _, err := fmt.Fscanln(out, &url); err != nil {
		t.Fatal(err)
	}
	dir := filepath.Dir(query(t, url, "SHOW data_directory"))

	_ = child.Process.Kill()
	_ = child.Wait()
	for deadline := time.Now().Add(time.Minute); !gone(dir); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("%s is still there", dir)
		}
	}
	// A server that has only lost its files still answers, with an error of its own.
	var answer *pgconn.PgError
	if _, err := pgx.Connect(t.Context(), url); err == nil || errors.As(err, &answer) {
		t.Fatalf("the server is still there: %v", err)
	}
}
