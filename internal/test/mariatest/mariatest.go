// Package mariatest gives tests real MariaDB servers.
package mariatest

import (
	"database/sql"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/lab/mariaserver"
	"github.com/paxoscommit/paxoscommit/internal/resource/mysqlurl"
	"github.com/paxoscommit/paxoscommit/internal/test/needs"
)

// Require ends the test if MariaDB is not installed, as needs.Server does.
func Require(t testing.TB) {
	t.Helper()
	_, _, err := mariaserver.Find()
	needs.Server(t, err)
}

// Start returns a server of the test's own, which is removed when the test ends.
func Start(t testing.TB, options ...string) *mariaserver.Server {
	t.Helper()
	Require(t)
	s, err := mariaserver.Start(t.Context(), options...)
	if err != nil {
		t.Fatal(err)
	}
	closeAtEnd(t, s)
	return s
}

func closeAtEnd(t testing.TB, s *mariaserver.Server) {
	t.Cleanup(func() {
		if err := s.Close(); err != nil {
			t.Error(err)
		}
	})
}

// Open returns a pool that is closed when the test ends.
func Open(t testing.TB, url string) *sql.DB {
	t.Helper()
	db, err := mysqlurl.Open(url)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { db.Close() })
	return db
}
