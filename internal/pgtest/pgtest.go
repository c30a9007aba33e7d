// Package pgtest gives tests real PostgreSQL servers.
package pgtest

import (
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/needs"
	"github.com/paxoscommit/paxoscommit/internal/pgserver"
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
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := s.Close(); err != nil {
			t.Error(err)
		}
	})
	return s
}
