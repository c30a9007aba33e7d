package compat

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/url"
	"strings"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/paxoscommit/paxoscommit/internal/lab/dbserver"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
)

// The tests share one server of each kind. Each resource is a database of its own there,
// with a user who is no superuser.
var (
	postgresServer *dbserver.Postgres
	mariaServer    *dbserver.MariaDB

	startPostgres = sync.OnceValue(func() (err error) {
		postgresServer, err = dbserver.StartPostgres(context.Background(), dbserver.PostgresOptions{})
		return err
	})
	startMariaDB = sync.OnceValue(func() (err error) {
		mariaServer, err = dbserver.StartMariaDB(context.Background())
		return err
	})
)

func stopServers() (err error) {
	if postgresServer != nil {
		err = postgresServer.Close()
	}
	if mariaServer != nil {
		err = errors.Join(err, mariaServer.Close())
	}
	return err
}

func newLogin() (name, password string) {
	return "app_" + strings.ToLower(rand.Text()[:8]), rand.Text()
}

// newPostgres returns the URL of a new database.
func newPostgres(t testing.TB) string {
	t.Helper()
	testenv.RequirePostgres(t)
	must(t, startPostgres())
	ctx := pcnodetest.Context(t)
	admin, err := pgx.Connect(ctx, postgresServer.URL())
	must(t, err)
	defer admin.Close(ctx)
	name, password := newLogin()
	for _, sql := range []string{"CREATE ROLE " + name + " LOGIN PASSWORD '" + password + "'", "CREATE DATABASE " + name + " OWNER " + name} {
		_, err := admin.Exec(ctx, sql)
		must(t, err)
	}
	return fmt.Sprintf("postgres://%s:%s@%s/%[1]s?sslmode=disable", name, password, postgresServer.Addr())
}

// newMariaDB returns the URL of a new database.
func newMariaDB(t testing.TB) string {
	t.Helper()
	testenv.RequireMariaDB(t)
	must(t, startMariaDB())
	admin := testenv.OpenMariaDB(t, mariaServer.URL())
	name, password := newLogin()
	for _, sql := range []string{
		"CREATE DATABASE " + name,
		"CREATE USER " + name + " IDENTIFIED BY '" + password + "'",
		"GRANT ALL ON " + name + ".* TO " + name,
	} {
		_, err := admin.ExecContext(pcnodetest.Context(t), sql)
		must(t, err)
	}
	return fmt.Sprintf("mysql://%s:%s@%s/%[1]s", name, password, mariaServer.Addr())
}

// withHost returns a URL that leads to another address.
func withHost(t testing.TB, address, host string) string {
	t.Helper()
	u, err := url.Parse(address)
	must(t, err)
	u.Host = host
	return u.String()
}
