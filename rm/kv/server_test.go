package kv_test

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"os/exec"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/kvserver"
	"github.com/paxoscommit/paxoscommit/internal/rmtest"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/rm/kv"
	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	secret   = "hunter2"
	dirEnv   = "KV_TEST_SERVER_DIR"
	patience = 30 * time.Second
)

func TestMain(m *testing.M) {
	if dir := os.Getenv(dirEnv); dir != "" {
		if err := serveUntilOrphaned(dir); err != nil {
			fmt.Fprintln(os.Stderr, err)
			os.Exit(1)
		}
		return
	}
	m.Run()
}

func serveUntilOrphaned(dir string) error {
	l, err := net.FileListener(os.NewFile(3, "listener"))
	if err != nil {
		return err
	}
	ctx, stop := context.WithCancel(context.Background())
	go func() {
		defer stop()
		_, _ = io.Copy(io.Discard, os.Stdin)
	}()
	defer os.RemoveAll(dir)
	return kvserver.Serve(ctx, l, dir, []byte(secret), slog.New(slog.DiscardHandler))
}

// A server is a child process. The test holds its socket, so that the port stays
// its own across a kill.
type server struct {
	addr, dir string
	socket    *os.File
	cmd       *exec.Cmd
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func startServer(t testing.TB) *server {
	l := must(net.Listen("tcp", "127.0.0.1:0")).(*net.TCPListener)
	defer l.Close()
	s := &server{addr: l.Addr().String(), dir: t.TempDir(), socket: must(l.File())}
	s.start(t)
	t.Cleanup(func() {
		s.kill()
		s.socket.Close()
	})
	return s
}

func (s *server) start(t testing.TB) {
	s.cmd = exec.Command(must(os.Executable()))
	s.cmd.Env = append(os.Environ(), dirEnv+"="+s.dir, "GORACE=halt_on_error=1")
	s.cmd.ExtraFiles, s.cmd.Stderr = []*os.File{s.socket}, os.Stderr
	must(s.cmd.StdinPipe())
	check(t, s.cmd.Start())
	probe := open(t, s.addr)
	defer probe.Close()
	awaitConnection(t, probe)
}

func (s *server) kill() {
	_ = s.cmd.Process.Kill()
	_ = s.cmd.Wait()
}

// restart kills the server with SIGKILL, and returns once the handles have noticed.
func (s *server) restart(t testing.TB, handles ...*kv.Store) {
	s.kill()
	s.start(t)
	for _, h := range handles {
		awaitConnection(t, h)
	}
}

func open(t testing.TB, addr string) *kv.Store {
	s := must(kv.Open("bank", "kv://:"+secret+"@"+addr))
	t.Cleanup(func() { s.Close() })
	return s
}

func awaitConnection(t testing.TB, s *kv.Store) {
	t.Helper()
	eventually(t, "the server answers", func() bool {
		_, err := s.List(t.Context())
		return err == nil
	})
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for end := time.Now().Add(patience); !holds(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(end) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// A tx is a transaction of one branch.
type tx struct {
	rm.Work
	xid wire.XID
}

func (x tx) Enlist(context.Context, rm.Source) (rm.Work, error) { return x.Work, nil }

// begin returns a branch that has added 1 to each key.
func begin(t testing.TB, s *kv.Store, keys ...string) tx {
	t.Helper()
	x := tx{xid: rmtest.NewXID()}
	x.Work = must(s.Begin(t.Context(), x.xid, time.Hour))
	for _, key := range keys {
		ctx, cancel := context.WithTimeout(t.Context(), patience)
		_, err := s.Add(ctx, x, key, 1)
		cancel()
		check(t, err)
	}
	return x
}

func (x tx) commit(ctx context.Context) error {
	if err := x.Prepare(ctx); err != nil {
		return err
	}
	return x.Finish(ctx, wire.Committed)
}
