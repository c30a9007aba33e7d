package testenv

import (
	"database/sql"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/lab/dbserver"
	"github.com/paxoscommit/paxoscommit/internal/resource/mysqlurl"
)

// RequireMariaDB ends the test if MariaDB is not installed, as Require does.
func RequireMariaDB(t testing.TB) {
	t.Helper()
	_, _, err := dbserver.FindMariaDB()
	Require(t, err)
}

// StartMariaDB returns a server of the test's own, which is removed when the test ends.
func StartMariaDB(t testing.TB, options ...string) *dbserver.MariaDB {
	t.Helper()
	RequireMariaDB(t)
	s, err := dbserver.StartMariaDB(t.Context(), options...)
	return keep(t, s, err)
}

// OpenMariaDB returns a pool that is closed when the test ends.
func OpenMariaDB(t testing.TB, url string) *sql.DB {
	t.Helper()
	db, err := mysqlurl.Open(url)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { db.Close() })
	return db
}
