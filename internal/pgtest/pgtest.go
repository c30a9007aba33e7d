// Package pgtest gives tests real PostgreSQL servers.
package pgtest

import (
	"fmt"
	"os"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/pgserver"
)

const requireEnv = "PCNODE_TEST_REQUIRE_SERVERS"

// Require skips the test if PostgreSQL is not installed, or fails it if
// PCNODE_TEST_REQUIRE_SERVERS is 1.
func Require(t testing.TB) {
	t.Helper()
	_, err := pgserver.Find()
	if err == nil {
		return
	}
	if os.Getenv(requireEnv) == "1" {
		t.Fatalf("%s=1, but %v", requireEnv, err)
	}
	// The reason given to Skip is shown only with -v.
	fmt.Fprintf(os.Stderr, "SKIPPED %s: %v\n", t.Name(), err)
	t.Skip(err)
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
