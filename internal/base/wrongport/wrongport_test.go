package wrongport

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

func TestAServerIsKnownByItsFirstBytes(t *testing.T) {
	for head, want := range map[string]Kind{
		"HTTP/": HTTP, GossipBanner: Gossip, "\x00\x00\x00\x38\x93": Node,
		"S": Postgres, "N": Postgres, "E\x00\x00\x00\x85": Postgres,
		"d\x00\x00\x00\x0a": MySQL, "E\x00\x00\x00\x0a": MySQL, "E\x00\x00\x00\xff": MySQL,
		"": "", "SSH-2": "", "\x15\x03\x03\x00\x02": "",
	} {
		if got := recognize([]byte(head)); got != want {
			t.Errorf("%q: got %q, want %q", head, got, want)
		}
	}
}

// greeter returns the address of a server that says one thing to all, and the count of its callers.
func greeter(t *testing.T, greeting string) (string, *atomic.Int32) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { l.Close() })
	callers := new(atomic.Int32)
	go func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			callers.Add(1)
			_, _ = io.WriteString(conn, greeting)
			_, _ = io.Copy(io.Discard, conn)
			conn.Close()
		}
	}()
	return l.Addr().String(), callers
}

var errRefusal = errors.New("the server's own refusal")

func guard(address string) *Guard {
	return &Guard{Address: address, Want: MySQL, Answered: func(err error) bool { return errors.Is(err, errRefusal) }}
}

func TestAGuardEndsAWaitOnAnotherKindOfPort(t *testing.T) {
	t.Parallel()
	web := httptest.NewServer(http.NotFoundHandler())
	defer web.Close()
	err := guard(web.Listener.Addr().String()).Connect(t.Context(), func(ctx context.Context) error {
		<-ctx.Done()
		return ctx.Err()
	})
	if wrong, ok := errors.AsType[*Error](err); !ok || *wrong != (Error{HTTP, MySQL}) {
		t.Errorf("got %v", err)
	}
}

func TestAGuardNamesASilentServer(t *testing.T) {
	t.Parallel()
	address, _ := greeter(t, "")
	err := guard(address).Connect(t.Context(), func(context.Context) error { return io.EOF })
	if !errors.Is(err, ErrSilent) || !strings.Contains(err.Error(), "EOF") || !strings.Contains(err.Error(), address) {
		t.Errorf("got %v", err)
	}
}

func TestAGuardLeavesTheRightServerAlone(t *testing.T) {
	t.Parallel()
	for _, first := range []error{nil, errRefusal} {
		address, callers := greeter(t, "d\x00\x00\x00\x0a")
		g := guard(address)
		for _, want := range []error{first, io.EOF} {
			if err := g.Connect(t.Context(), func(context.Context) error { return want }); err != want { //nolint:errorlint // it must not be wrapped
				t.Errorf("got %v, want %v", err, want)
			}
		}
		if callers.Load() != 0 {
			t.Error("a server that had answered was probed")
		}
	}
}

// MariaDB blocks a host after max_connect_errors broken handshakes, and each probe is one.
func TestAGuardProbesOnceForManyCalls(t *testing.T) {
	t.Parallel()
	for _, greeting := range []string{"d\x00\x00\x00\x0a", ""} {
		address, callers := greeter(t, greeting)
		g := guard(address)
		var calls sync.WaitGroup
		for range 20 {
			calls.Go(func() { _ = g.Connect(t.Context(), func(context.Context) error { return io.EOF }) })
		}
		calls.Wait()
		if n := callers.Load(); n > 4 {
			t.Errorf("a server that says %q was probed %d times", greeting, n)
		}
	}
}

func TestAGuardKeepsTheCallersOwnTimeout(t *testing.T) {
	t.Parallel()
	address, _ := greeter(t, "")
	g := guard(address)
	for _, timeout := range []time.Duration{2 * slowConnect, 2 * probeTimeout} { // during the probe, and after it
		ctx, cancel := context.WithTimeout(t.Context(), timeout)
		err := g.Connect(ctx, func(ctx context.Context) error {
			<-ctx.Done()
			return ctx.Err()
		})
		cancel()
		if !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("after %v: got %v", timeout, err)
		}
	}
}
