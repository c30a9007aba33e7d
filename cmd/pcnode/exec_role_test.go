package main

import (
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/lab/dbserver"
	"github.com/paxoscommit/paxoscommit/internal/lab/localcluster"
	"github.com/paxoscommit/paxoscommit/internal/resource/pgurl"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
)

func TestExecWithRowLevelSecurity(t *testing.T) {
	t.Parallel()
	server := testenv.StartPostgresWith(t, dbserver.PostgresOptions{Settings: map[string]string{"fsync": "off"}})
	a, b := testenv.CreateRole(t, server, "a"), testenv.CreateRole(t, server, "b")
	noError(t, server.Exec(t.Context(), "CREATE ROLE tenant", "GRANT tenant TO b"))
	conns := map[string]*pgx.Conn{}
	for _, role := range []dbserver.Role{a, b} {
		conn, err := pgx.Connect(t.Context(), role.URL(server.Addr()))
		noError(t, err)
		t.Cleanup(func() { conn.Close(t.Context()) })
		_, err = conn.Exec(t.Context(), `CREATE TABLE accounts AS SELECT unnest('{tenant,other}'::text[]) AS holder, 100 AS balance;
			ALTER TABLE accounts ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON accounts USING (holder = current_user);
			GRANT ALL ON accounts TO tenant`)
		noError(t, err)
		conns[role.Name] = conn
	}
	at := func(addr string) []config.Resource {
		const option = "&" + pgurl.AcceptFsyncOff + "=true"
		return []config.Resource{{Name: "a", Value: a.URL(addr) + option}, {Name: "b", Value: b.URL(addr) + option}}
	}
	c := pcnodetest.StartCluster(t, localcluster.Options{Nodes: 3, Resources: at(server.Addr())})
	// PgBouncer would refuse the option if it were sent.
	pooler := testenv.StartPgBouncer(t, dbserver.PgBouncerOptions{Target: server.Addr(), Roles: []dbserver.Role{a, b}})
	client := tool(c.ClientConfig()).variant(t, "pooled", func(f *config.File) { f.Resources = at(pooler.Addr()) })
	client.until(t, "doctor", 0, "reachable and set up rightly")

	for _, set := range []string{"SET LOCAL ROLE", "SET ROLE"} {
		client.run(t, "exec", "a=UPDATE accounts SET balance = balance - 10 WHERE holder = 'tenant'",
			"b="+set+" tenant; UPDATE accounts SET balance = balance + 10").expect(t, 0, "committed")
	}
	for name, want := range map[string]string{"a": "100,80", "b": "100,120"} {
		pcnodetest.Eventually(t, name+" holds "+want, func() bool {
			return query(t, conns[name], "SELECT string_agg(balance::text, ',' ORDER BY holder) FROM accounts") == want
		})
	}
}
