// Package pcnodetest helps tests that run real pcnode processes.
package pcnodetest

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/lab/localcluster"
)

const (
	// Timeout bounds every wait. It is long because only a failing test uses it up.
	Timeout      = time.Minute
	pollInterval = 10 * time.Millisecond
	shownLog     = 8 << 10
)

// Binary returns the path of pcnode, built once for the test process, with the
// race detector if the test has it. It is removed when that process ends.
// `make test` builds one for all packages, and names it in PCNODE_TEST_BINARY.
func Binary(t testing.TB) string {
	t.Helper()
	path, err := build()
	if err != nil {
		t.Fatal(err)
	}
	return path
}

var build = sync.OnceValues(func() (string, error) {
	if path := os.Getenv("PCNODE_TEST_BINARY"); path != "" {
		return path, nil
	}
	dir, err := os.MkdirTemp("", "pcnode-build-")
	if err != nil {
		return "", err
	}
	if err := removeAtExit(dir); err != nil {
		os.Remove(dir)
		return "", err
	}
	path := filepath.Join(dir, "pcnode")
	args := []string{"build", "-buildvcs=false", "-ldflags=-w", "-o", path}
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		args = append(args, "-race")
	}
	cmd := exec.Command("go", append(args, "github.com/paxoscommit/paxoscommit/cmd/pcnode")...)
	cmd.Dir = packageDir
	if output, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("build pcnode: %w\n%s", err, output)
	}
	return path, nil
})

// packageDir is inside the module, wherever a test moves later.
var packageDir, _ = os.Getwd()

// removeAtExit leaves a shell that removes dir when its input closes. Unlike a
// TestMain, that also works after a panic, a timeout or SIGKILL.
func removeAtExit(dir string) error {
	r, w, err := os.Pipe()
	if err != nil {
		return err
	}
	defer r.Close()
	cmd := exec.Command("sh", "-c", `read -r _; rm -rf -- "$0"`, dir)
	cmd.Stdin, cmd.SysProcAttr = r, &syscall.SysProcAttr{Setpgid: true}
	if err := cmd.Start(); err != nil {
		w.Close()
		return err
	}
	go func() {
		_ = cmd.Wait() // outlasts this process, and keeps the collector from closing w
		w.Close()
	}()
	return nil
}

// RaceEnv makes a child exit with 66 at its first data race, and spares it the
// race detector's pause of a second at exit.
const RaceEnv = "GORACE=halt_on_error=1 atexit_sleep_ms=0"

// NewCluster writes a cluster's files in a temporary directory, and starts nothing.
// When the test ends it closes the cluster, fails the test if a process stopped
// badly or logged a data race, and shows the logs of a test that failed.
func NewCluster(t testing.TB, opts localcluster.Options) *localcluster.Cluster {
	t.Helper()
	if opts.Binary == "" {
		opts.Binary = Binary(t)
	}
	opts.Dir, opts.Env = t.TempDir(), append([]string{RaceEnv}, opts.Env...)
	c, err := localcluster.New(opts)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := c.Close(); err != nil {
			t.Error(err)
		}
		reviewLogs(t, opts.Dir)
	})
	return c
}

// StartCluster is NewCluster, and then waits until every node is up.
func StartCluster(t testing.TB, opts localcluster.Options) *localcluster.Cluster {
	t.Helper()
	c := NewCluster(t, opts)
	if err := c.Start(Context(t)); err != nil {
		t.Fatal(err)
	}
	return c
}

func reviewLogs(t testing.TB, dir string) {
	entries, _ := os.ReadDir(dir) // a test may have removed it
	logs := map[string]string{}
	for _, e := range entries {
		if filepath.Ext(e.Name()) != ".log" {
			continue
		}
		text, _ := os.ReadFile(filepath.Join(dir, e.Name()))
		logs[e.Name()] = string(text)
		if _, race, found := strings.Cut(string(text), "WARNING: DATA RACE"); found {
			t.Errorf("%s reports a data race:%s", e.Name(), race[:min(len(race), shownLog)])
		}
	}
	for _, e := range entries {
		if text, ok := logs[e.Name()]; ok && t.Failed() {
			t.Logf("the end of %s:\n%s", e.Name(), text[max(0, len(text)-shownLog):])
		}
	}
}

// Context returns a context that ends with the test, or after Timeout.
func Context(t testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), Timeout)
	t.Cleanup(cancel)
	return ctx
}

// Eventually waits until holds returns true, and fails the test after Timeout.
func Eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(Timeout); !holds(); time.Sleep(pollInterval) {
		if time.Now().After(deadline) {
			t.Fatalf("waited %v for this in vain: %s", Timeout, what)
		}
	}
}
