package dbserver_test

import (
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/paxoscommit/paxoscommit/internal/lab/dbserver"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
)

func TestClientsShareAServerConnectionAndOutliveTheServer(t *testing.T) {
	testenv.RequirePgBouncer(t)
	first := testenv.StartPostgresWith(t, dbserver.PostgresOptions{SmallWAL: true})
	role := testenv.CreateRole(t, first, "app")
	second := testenv.StartStandby(t, first, dbserver.Asynchronous)
	pooler := testenv.StartPgBouncer(t, dbserver.PgBouncerOptions{Target: first.Addr(), Roles: []dbserver.Role{role}, PoolSize: 1})

	var clients [2]*pgx.Conn
	for i := range clients {
		conn, err := pgx.Connect(t.Context(), role.URL(pooler.Addr())+"&default_query_exec_mode=exec")
		if err != nil {
			t.Fatal(err)
		}
		defer conn.Close(t.Context())
		clients[i] = conn
	}
	ask := func(client int, query string) (n int) {
		t.Helper()
		if err := clients[client].QueryRow(t.Context(), query).Scan(&n); err != nil {
			t.Fatal(err)
		}
		return n
	}
	if a, b := ask(0, "SELECT pg_backend_pid()"), ask(1, "SELECT pg_backend_pid()"); a != b {
		t.Errorf("a pool of one has the backends %d and %d", a, b)
	}
	if err := pooler.SetTarget(t.Context(), second.Addr()); err != nil {
		t.Fatal(err)
	}
	if port := ask(0, "SELECT inet_server_port()"); port != second.Port() {
		t.Errorf("the client reaches port %d, want %d", port, second.Port())
	}
}
