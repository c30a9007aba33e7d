// Package testenv gives tests real database servers, standbys and poolers, and skips a
// test loudly when a server or tool that it needs is not installed.
package testenv

import (
	"fmt"
	"os"
	"testing"
)

const (
	requireEnv = "PCNODE_TEST_REQUIRE_SERVERS"
	// skipLogEnv names a file that `make test` prints at its end, because go test
	// shows nothing of a package that passes.
	skipLogEnv = "PCNODE_TEST_SKIP_LOG"
)

// Require does nothing if missing is nil. Otherwise it skips the test loudly, or
// fails it if PCNODE_TEST_REQUIRE_SERVERS is 1.
func Require(t testing.TB, missing error) {
	t.Helper()
	if missing == nil {
		return
	}
	if os.Getenv(requireEnv) == "1" {
		t.Fatalf("%s=1, but %v", requireEnv, missing)
	}
	Skip(t, missing)
}

// Skip skips the test loudly, whatever PCNODE_TEST_REQUIRE_SERVERS says. It is for what
// cannot be installed, such as a privilege or a feature of the kernel.
func Skip(t testing.TB, missing error) {
	t.Helper()
	notice := fmt.Sprintf("SKIPPED %s: %v\n", t.Name(), missing)
	fmt.Fprint(os.Stderr, notice)
	if log, err := os.OpenFile(os.Getenv(skipLogEnv), os.O_WRONLY|os.O_APPEND, 0); err == nil {
		fmt.Fprint(log, notice)
		log.Close()
	}
	t.Skip(missing)
}

// Long reports whether `make test-long` runs the tests.
func Long() bool { return os.Getenv("PCNODE_TEST_LONG") == "1" }

// RequireLong skips the test unless [Long].
func RequireLong(t testing.TB) {
	t.Helper()
	if !Long() {
		t.Skip("set PCNODE_TEST_LONG=1 to run")
	}
}
