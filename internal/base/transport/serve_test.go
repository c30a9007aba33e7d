package transport

import (
	"context"
	"errors"
	"net"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"
)

func TestRedialFindsARestartedServer(t *testing.T) {
	// Each boot listens on a copy of this socket, so nobody else can take the port.
	socket := listen(t).(*net.TCPListener)
	file, err := socket.File()
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()

	ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
	var client sync.WaitGroup
	defer client.Wait()
	defer cancel()
	heard := make(chan string, 10)
	client.Go(func() {
		defer close(heard)
		Redial(ctx, func() {
			if conn, _, err := text.Dial(ctx, socket.Addr().String(), ring, "hi"); err == nil {
				_ = conn.Pump(ctx, func(batch []string) { heard <- batch[0] })
			}
		})
	})
	for boot := range 3 {
		l, err := net.FileListener(file)
		if err != nil {
			t.Fatal(err)
		}
		up, stop := context.WithCancel(ctx)
		go func() {
			defer stop()
			if got := <-heard; got != strconv.Itoa(boot) {
				t.Errorf("heard %q from boot %d", got, boot)
			}
		}()
		Serve(up, l, func(raw net.Conn) {
			if conn, err := text.Accept(up, raw, ring.Keyring, admit); err == nil {
				conn.Send(strconv.Itoa(boot))
				_ = conn.Pump(up, func([]string) {})
			}
		})
	}
	if ctx.Err() != nil {
		t.Error("the client did not come back")
	}
}

func TestRedialBacksOffUntilAConnectionLasts(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		var pausesMs []int64
		ended := time.Now()
		Redial(ctx, func() {
			switch pausesMs = append(pausesMs, time.Since(ended).Milliseconds()); len(pausesMs) {
			case 8:
				time.Sleep(time.Minute)
			case 10:
				cancel()
			}
			ended = time.Now()
		})
		if want := []int64{0, 10, 20, 40, 80, 160, 250, 250, 10, 20}; !slices.Equal(pausesMs, want) {
			t.Errorf("pauses of %v ms, want %v", pausesMs, want)
		}
	})
}

// A busyListener is a listener that fails once, and then always has a connection waiting.
type busyListener struct {
	net.Listener
	failed, closed atomic.Bool
}

func (c *busyListener) Accept() (net.Conn, error) {
	if c.closed.Load() {
		return nil, net.ErrClosed
	}
	if !c.failed.Swap(true) {
		return nil, syscall.EMFILE
	}
	return playback(nil), nil
}

func (c *busyListener) Close() error {
	c.closed.Store(true)
	return nil
}

func TestServeOutlastsAnErrorBoundsUnauthenticatedConnectionsAndWaitsForItsHandlers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const rounds = 3
		ctx, cancel := context.WithTimeout(t.Context(), maxBackoff+rounds*evictionGrace-time.Millisecond)
		defer cancel()
		var ended atomic.Int64
		Serve(ctx, new(busyListener), func(net.Conn) {
			<-ctx.Done()
			time.Sleep(time.Second)
			ended.Add(1)
		})
		// One more was waiting for a slot.
		if want := int64(rounds*maxUnauthenticated + 1); ended.Load() != want {
			t.Errorf("%d handlers had ended, want %d", ended.Load(), want)
		}
	})
}

func TestPumpClosesTheConnectionWhenItsContextEnds(t *testing.T) {
	inVirtualTime(t, func(t *testing.T, c *Conn[string], _ net.Conn) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
		defer cancel()
		if err := c.Pump(ctx, nil); !errors.Is(err, net.ErrClosed) {
			t.Errorf("got %v", err)
		}
	})
}
