// Package pgtest gives tests real PostgreSQL servers, standbys and poolers.
package pgtest

import (
	"io"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/lab/pgbouncer"
	"github.com/paxoscommit/paxoscommit/internal/lab/pgserver"
	"github.com/paxoscommit/paxoscommit/internal/test/needs"
)

// Require ends the test if PostgreSQL is not installed, as needs.Server does.
func Require(t testing.TB) {
	t.Helper()
	_, err := pgserver.Find()
	needs.Server(t, err)
}

// Start returns a server of the test's own, which is removed when the test ends.
func Start(t testing.TB) *pgserver.Server {
	t.Helper()
	return StartWith(t, pgserver.Options{})
}

// StartWith is Start with options.
func StartWith(t testing.TB, opts pgserver.Options) *pgserver.Server {
	t.Helper()
	Require(t)
	s, err := pgserver.Start(t.Context(), opts)
	return keep(t, s, err)
}

// StartStandby returns a streaming standby of primary, which is removed when the test ends.
func StartStandby(t testing.TB, primary *pgserver.Server, mode pgserver.Mode) *pgserver.Standby {
	t.Helper()
	s, err := primary.StartStandby(t.Context(), mode)
	return keep(t, s, err)
}

// CreateRole returns a new role that is no superuser, with a database of its own.
func CreateRole(t testing.TB, s *pgserver.Server, name string) pgserver.Role {
	t.Helper()
	role, err := s.CreateRole(t.Context(), name)
	if err != nil {
		t.Fatal(err)
	}
	return role
}

// RequireBouncer ends the test if PgBouncer is not installed, as needs.Server does.
func RequireBouncer(t testing.TB) {
	t.Helper()
	_, err := pgbouncer.Find()
	needs.Server(t, err)
}

// StartBouncer returns a PgBouncer in transaction mode, which is removed when the test ends.
func StartBouncer(t testing.TB, opts pgbouncer.Options) *pgbouncer.Pooler {
	t.Helper()
	RequireBouncer(t)
	p, err := pgbouncer.Start(t.Context(), opts)
	return keep(t, p, err)
}

// keep fails the test if a server did not start, and otherwise closes it when the test ends.
func keep[S io.Closer](t testing.TB, server S, err error) S {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := server.Close(); err != nil {
			t.Error(err)
		}
	})
	return server
}
