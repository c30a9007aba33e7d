package kv_test

import (
	"context"
	"log/slog"
	"net"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/resource/kvserver"
	"github.com/paxoscommit/paxoscommit/internal/test/rmtest"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/rm/kv"
	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	secret      = "hunter2"
	testTimeout = 30 * time.Second
)

func TestMain(m *testing.M) {
	rmtest.Main(m, func(ctx context.Context, l net.Listener, dir string) error {
		return kvserver.Serve(ctx, l, dir, []byte(secret), slog.New(slog.DiscardHandler))
	})
}

type server struct{ *rmtest.Server }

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

func startServer(t testing.TB) server {
	s := server{rmtest.StartServer(t)}
	s.await(t)
	return s
}

// restart kills the server with SIGKILL, and returns once the handles have noticed.
func (s server) restart(t testing.TB, handles ...*kv.Store) {
	s.Restart(t)
	s.await(t)
	for _, h := range handles {
		awaitConnection(t, h)
	}
}

func (s server) await(t testing.TB) {
	probe := open(t, s.Addr)
	defer probe.Close()
	awaitConnection(t, probe)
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
	for end := time.Now().Add(testTimeout); !holds(); time.Sleep(2 * time.Millisecond) {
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
		ctx, cancel := context.WithTimeout(t.Context(), testTimeout)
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
