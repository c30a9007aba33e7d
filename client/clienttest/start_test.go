package clienttest_test

import (
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/client/clienttest"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
)

// A scopedTest runs its cleanups when it is told to.
type scopedTest struct {
	testing.TB
	cleanups []func()
}

func (s *scopedTest) Cleanup(do func()) { s.cleanups = append(s.cleanups, do) }

func (s *scopedTest) cleanUp() {
	for _, do := range slices.Backward(s.cleanups) {
		do()
	}
}

// A failingTest takes the failures of a test that is meant to fail.
type failingTest struct {
	scopedTest
	mu   sync.Mutex
	said strings.Builder
}

func (f *failingTest) Failed() bool                   { return true }
func (f *failingTest) Error(args ...any)              { f.Logf("%s", fmt.Sprint(args...)) }
func (f *failingTest) Errorf(text string, arg ...any) { f.Logf(text, arg...) }
func (f *failingTest) Fatalf(text string, arg ...any) { f.Logf(text, arg...); runtime.Goexit() }

func (f *failingTest) Logf(text string, args ...any) {
	f.mu.Lock()
	defer f.mu.Unlock()
	fmt.Fprintf(&f.said, text+"\n", args...)
}

// failure returns all that a test is told.
func failure(t *testing.T, test func(testing.TB)) string {
	f := &failingTest{scopedTest: scopedTest{TB: t}}
	var running sync.WaitGroup
	running.Go(func() { test(f) })
	running.Wait()
	f.cleanUp()
	return f.said.String()
}

func TestBadResourcesAreNamed(t *testing.T) {
	t.Parallel()
	hangsUp, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer hangsUp.Close()
	go func() {
		for conn, err := hangsUp.Accept(); err == nil; conn, err = hangsUp.Accept() {
			conn.Close()
		}
	}()
	for want, resources := range map[string]map[string]string{
		"resource a: the value must be a URL": {"a": "app:hunter2@db/shop"},
		"oracle:// is not supported":          {"a": "oracle://app:hunter2@db/shop"},
		"cannot use resource a":               {"a": "postgres://app:hunter2@" + hangsUp.Addr().String() + "/shop"},
	} {
		said := failure(t, func(t testing.TB) { clienttest.Start(t, resources) })
		if !strings.Contains(said, want) || strings.Contains(said, "hunter2") {
			t.Errorf("want %q and no password, got:\n%s", want, said)
		}
	}
}

func stacks() string {
	text := make([]byte, 1<<20)
	return string(text[:runtime.Stack(text, true)])
}

// The cluster runs in a process of its own, so that no other test's goroutines or output count.
func TestAClusterLeavesNoTrace(t *testing.T) {
	t.Parallel()
	const inChild = "CLIENTTEST_CHILD"
	if os.Getenv(inChild) == "" {
		child := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
		child.Env = append(os.Environ(), inChild+"=1", pcnodetest.RaceEnv, "PCNODE_DATA_DIR=/dev/null/not-for-tests")
		out, err := child.CombinedOutput()
		if rest := strings.TrimPrefix(string(out), "PASS\n"); err != nil || (rest != "" && testing.CoverMode() == "") {
			t.Fatalf("%v:\n%s", err, out)
		}
		return
	}
	goroutines, memoryLimit := runtime.NumGoroutine(), debug.SetMemoryLimit(-1)
	t.Run("with no resource", func(t *testing.T) {
		c := clienttest.Start(t, nil)
		must(t, c.Client.Run(t.Context(), func(context.Context, *client.Tx) error { return nil }))
	})
	if left := stacks(); strings.Contains(left, "(*Memberlist).probe") {
		t.Errorf("the cleanup has not waited for the gossip:\n%s", left)
	}
	// Others may need a moment to return. A signal handler would show here, as the goroutine of os/signal.
	for deadline := time.Now().Add(pcnodetest.Timeout); runtime.NumGoroutine() > goroutines; time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("goroutines are left:\n%s", stacks())
		}
	}
	if debug.SetMemoryLimit(-1) != memoryLimit {
		t.Error("the memory limit has changed")
	}
}

// BenchmarkStart reports the time that Start takes, and apart from it the time of the cleanup.
func BenchmarkStart(b *testing.B) {
	b.Run("no resource", func(b *testing.B) { benchmarkStart(b, nil) })
	b.Run("PostgreSQL", func(b *testing.B) {
		server := testenv.StartPostgres(b)
		benchmarkStart(b, map[string]string{"a": testenv.CreateRole(b, server, "app").URL(server.Addr())})
	})
}

func benchmarkStart(b *testing.B, resources map[string]string) {
	var stopping time.Duration
	for b.Loop() {
		test := &scopedTest{TB: b}
		clienttest.Start(test, resources)
		b.StopTimer()
		began := time.Now()
		test.cleanUp()
		stopping += time.Since(began)
		b.StartTimer()
	}
	b.ReportMetric(float64(stopping.Milliseconds())/float64(b.N), "cleanup-ms/op")
}
