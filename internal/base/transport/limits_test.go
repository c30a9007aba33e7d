package transport

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/credential"
)

func allKeys(t *testing.T) *credential.Keyring {
	dir := t.TempDir()
	files := credential.Files{TokenFile: filepath.Join(dir, "a"), AdminKeyFile: filepath.Join(dir, "b"), NodeKeyFile: filepath.Join(dir, "c")}
	for _, path := range []string{files.TokenFile, files.AdminKeyFile, files.NodeKeyFile} {
		write(path, path)
	}
	return must(credential.Open(files))
}

// background runs a server until the test ends, and returns its address.
func background(t *testing.T, serve func(context.Context, net.Listener)) string {
	l := listen(t)
	var running sync.WaitGroup
	running.Go(func() { serve(t.Context(), l) })
	t.Cleanup(running.Wait)
	return l.Addr().String()
}

func idle(t *testing.T, address string, count int) (conns []net.Conn) {
	for range count {
		raw := must(net.Dial("tcp", address))
		t.Cleanup(func() { raw.Close() })
		conns = append(conns, raw)
	}
	return conns
}

func TestPastTheLimitOnlyApplicationsAreRefused(t *testing.T) {
	keys := allKeys(t)
	address := background(t, func(ctx context.Context, l net.Listener) {
		Serve(ctx, l, func(raw net.Conn) {
			if conn, err := text.Accept(ctx, raw, keys, admit); err == nil {
				_ = conn.Pump(ctx, func([]string) {})
			}
		})
	})
	dial := func(role Role) (*Conn[string], error) {
		conn, _, err := text.Dial(t.Context(), address, keys.As(role), "hi")
		if err == nil {
			go conn.Pump(t.Context(), func([]string) {}) //nolint:errcheck // it ends with the test
		}
		return conn, err
	}
	idle(t, address, 2*maxUnauthenticated)
	var last *Conn[string]
	for range MaxConns {
		last = must(dial(RoleApplication))
	}
	_, err := dial(RoleApplication)
	wantError(t, err, fmt.Sprintf("the limit of %d application connections", MaxConns))
	idle(t, address, maxUnauthenticated)
	must(dial(RoleNode))
	must(dial(RoleAdmin))

	last.Close()
	for deadline := time.Now().Add(time.Minute); err != nil && time.Now().Before(deadline); {
		_, err = dial(RoleApplication)
	}
	if err != nil {
		t.Errorf("the slot that was released stays taken: %v", err)
	}
}

func TestHTTPHasTheSameLimits(t *testing.T) {
	keys := allKeys(t)
	address := background(t, func(ctx context.Context, l net.Listener) {
		_ = ServeHTTP(ctx, l, keys, http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}), slog.New(slog.DiscardHandler))
	})
	ask := func(role Role) string {
		raw := idle(t, address, 1)[0]
		fmt.Fprintf(raw, "GET / HTTP/1.1\r\nHost: h\r\nAuthorization: Bearer %s\r\n\r\n", keys.Current().Key(role))
		response := must(http.ReadResponse(bufio.NewReader(raw), nil)) //nolint:bodyclose // the connection stays open
		return fmt.Sprint(response.StatusCode, response.Close, string(must(io.ReadAll(response.Body))))
	}
	idle(t, address, 2*maxUnauthenticated)
	for range MaxConns {
		if got := ask(RoleApplication); got != "200 false" {
			t.Fatal(got)
		}
	}
	for role, want := range map[Role]string{RoleApplication: "the limit of 512 application", RoleAdmin: "200 false", "nobody": "200 true"} {
		if got := ask(role); !strings.Contains(got, want) {
			t.Errorf("%s got %q, want %q", role, got, want)
		}
	}
}

func TestTheSourceWithTheMostConnectionsIsEvictedFirst(t *testing.T) {
	d := newLimitListener(nil)
	for i := range maxUnauthenticated {
		ip := net.IPv4(127, 0, 0, byte(min(i, 1)))
		d.unauthenticated = append(d.unauthenticated, &acceptedConn{source: sourceOf(remote{address: &net.TCPAddr{IP: ip}})})
	}
	d.unauthenticated[1].answered.Store(true)
	if d.nextToEvict() != d.unauthenticated[2] {
		t.Error("the victim is not the oldest unanswered connection of the source that has the most")
	}
}

func TestAnUnauthenticatedConnectionIsReadOnlySoFar(t *testing.T) {
	got, err := io.ReadAll(&acceptedConn{Conn: playback(make([]byte, MaxFrame))})
	if len(got) != maxUnauthenticatedBytes || !errors.Is(err, errUnauthenticatedBytes) {
		t.Errorf("read %d bytes, and then %v", len(got), err)
	}
}

func sharing(t *testing.T, r *bufferBudget) (*Conn[string], net.Conn) {
	ours, peer := net.Pipe()
	c := newConn(ours, text.NewCodec, nil, r)
	t.Cleanup(c.Close)
	return c, peer
}

func TestPeersThatDoNotReadShareOneBudgetAndHarmNoReader(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, small, large := newBufferBudget(), strings.Repeat("x", 16<<10), strings.Repeat("x", MaxFrame-1)
		reader, peer := sharing(t, r)
		far := own(t, peer)
		var stalled []*Conn[string]
		for range 100 {
			c, _ := sharing(t, r)
			stalled = append(stalled, c)
		}
		for range 30 {
			for _, c := range stalled {
				c.Send(small)
			}
			synctest.Wait()
			time.Sleep(time.Millisecond)
			reader.Send(large) // the largest queue, which must not be the one to go
			if held := r.queued.Load(); held > maxAllQueued {
				t.Fatalf("%d bytes are queued", held)
			}
			must(far.Receive(nil))
		}
		overBudget := 0
		for _, c := range stalled {
			if _, err := c.Receive(nil); errors.Is(err, errOverBudget) {
				overBudget++
			}
		}
		if synctest.Wait(); overBudget < len(stalled)/2 || r.queued.Load() != 0 {
			t.Errorf("%d were closed for exceeding the budget, and %d bytes still count", overBudget, r.queued.Load())
		}
	})
}

func TestFramesBeingReadShareOneBudget(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, whole := newBufferBudget(), frame("'"+strings.Repeat("x", MaxFrame-1))
		const peers = 50
		taken, ended := make(chan bool, peers), make(chan error, peers)
		for range peers {
			c, peer := sharing(t, r)
			go func() { _, err := receiveAll(c); ended <- err }()
			go func() {
				_, err := peer.Write(whole[:len(whole)/2])
				for taken <- true; err == nil; time.Sleep(heartbeatInterval / 2) {
					_, err = peer.Write([]byte("x"))
				}
			}()
		}
		if synctest.Wait(); len(taken) != maxAllReading/MaxFrame {
			t.Errorf("%d large frames are being read at once", len(taken))
		}
		c, peer := sharing(t, r)
		own(t, peer).Send("small")
		if began := time.Now(); must(c.Receive(nil))[0] != "small" || time.Since(began) > 0 {
			t.Error("a small frame had to wait")
		}
		for range peers {
			if err := <-ended; !errors.Is(err, errTrickle) && !errors.Is(err, errSilent) {
				t.Errorf("got %v", err)
			}
		}
		if time.Sleep(heartbeatInterval); !r.reading.TryAcquire(maxAllReading) {
			t.Error("memory was not given back")
		}
	})
}

// A retainingCodec holds on to the last buffer that it saw, as the real codecs do.
type retainingCodec struct {
	textCodec
	last []byte
}

func (k *retainingCodec) Append(dst []byte, m string) []byte {
	k.last = k.textCodec.Append(dst, m)
	return k.last
}

func (k *retainingCodec) Decode(data []byte) (string, error) {
	k.last = data
	return k.textCodec.Decode(data)
}

func TestNoCodecKeepsALargeBuffer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := net.Pipe()
		newCodec := func() Codec[string] { return new(retainingCodec) }
		from, to := newConn(a, newCodec, nil, newBufferBudget()), newConn(b, newCodec, nil, newBufferBudget())
		defer from.Close()
		defer to.Close()
		from.Send(strings.Repeat("x", 2*bufferSize))
		must(to.Receive(nil))
		synctest.Wait()
		if kept := cap(from.encoder.(*retainingCodec).last) + cap(to.decoder.(*retainingCodec).last); kept > 0 {
			t.Errorf("%d bytes are kept", kept)
		}
	})
}
