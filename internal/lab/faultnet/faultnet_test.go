package faultnet

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

const (
	timeout = 30 * time.Second
	// quiet is how long a test watches for something that must not happen.
	quiet = 100 * time.Millisecond
)

type rig struct {
	*Proxy
	t      *testing.T
	target *net.TCPListener
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func newRig(t *testing.T) rig { return newRigWith(t, nil) }

func newRigWith(t *testing.T, hook Hook) rig {
	target := must(net.Listen("tcp", "127.0.0.1:0")).(*net.TCPListener)
	p := must(ListenWith(target.Addr().String(), hook))
	t.Cleanup(func() {
		p.Close()
		target.Close()
	})
	return rig{p, t, target}
}

func (r rig) own(c net.Conn) *net.TCPConn {
	r.t.Cleanup(func() { c.Close() })
	_ = c.SetDeadline(time.Now().Add(timeout))
	return c.(*net.TCPConn)
}

func (r rig) dial() *net.TCPConn { return r.own(must(net.Dial("tcp", r.Addr()))) }

// pair returns both ends of a connection, and fails if the target meets another first.
func (r rig) pair() (client, server *net.TCPConn) {
	client = r.dial()
	_ = r.target.SetDeadline(time.Now().Add(timeout))
	server = r.own(must(r.target.Accept()))
	r.pass(client, server, "ping")
	r.pass(server, client, "pong")
	return client, server
}

func (r rig) pass(from, to net.Conn, text string) {
	r.t.Helper()
	must(io.WriteString(from, text))
	got := make([]byte, len(text))
	if _, err := io.ReadFull(to, got); err != nil || string(got) != text {
		r.t.Fatalf("sent %q, got %q, %v", text, got, err)
	}
}

func (r rig) wantSilent(c net.Conn) {
	r.t.Helper()
	_ = c.SetReadDeadline(time.Now().Add(quiet))
	if n, err := c.Read(make([]byte, 1)); !errors.Is(err, os.ErrDeadlineExceeded) {
		r.t.Fatalf("read %d bytes and %v, want silence", n, err)
	}
	_ = c.SetReadDeadline(time.Now().Add(timeout))
}

func (r rig) wantClosed(c net.Conn) {
	r.t.Helper()
	if n, err := c.Read(make([]byte, 1)); err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
		r.t.Fatalf("read %d bytes and %v, want a close", n, err)
	}
}

func TestBytesKeepTheirOrderAndTheCloseComesLast(t *testing.T) {
	seed := rand.Uint64()
	t.Logf("seed %d", seed)
	rng := rand.New(rand.NewPCG(seed, 0))
	sent := make([]byte, 2<<20)
	for i := range sent {
		sent[i] = byte(rng.Uint32())
	}
	r := newRig(t)
	client, server := r.pair()
	go func() {
		defer func() { _ = client.CloseWrite() }()
		for rest := sent; len(rest) > 0; {
			r.SetDelay(time.Duration(rng.IntN(20)) * time.Millisecond)
			n, err := client.Write(rest[:min(len(rest), 1+rng.IntN(20_000))])
			if rest = rest[n:]; err != nil {
				return
			}
		}
	}()
	if got, err := io.ReadAll(server); err != nil || !bytes.Equal(got, sent) {
		t.Fatalf("got %d bytes and %v, which is not the %d sent", len(got), err, len(sent))
	}
	r.pass(server, client, "the other half is still open")
}

func TestDelayAppliesEachWay(t *testing.T) {
	const delay = 50 * time.Millisecond
	r := newRig(t)
	client, server := r.pair()
	r.SetDelay(delay)
	for _, ends := range [][2]net.Conn{{client, server}, {server, client}} {
		began := time.Now()
		if r.pass(ends[0], ends[1], "slow"); time.Since(began) < delay {
			t.Errorf("arrived after %v, want at least %v", time.Since(began), delay)
		}
	}
}

func TestDelaysOverlapUpToTheBound(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var delay atomic.Int64
		delay.Store(int64(time.Second))
		source := bytes.NewReader(make([]byte, maxHeld*3/2))
		line, began := newDelayLine(), time.Now()
		go line.fill(t.Context(), source, &delay)
		synctest.Wait()
		if held := int(source.Size()) - source.Len(); held < maxHeld/2 || held > maxHeld+readSize {
			t.Errorf("the line took %d bytes with none delivered, want about %d", held, maxHeld)
		}
		var out bytes.Buffer
		line.drain(t.Context(), &out, nil)
		if took := time.Since(began); int64(out.Len()) != source.Size() || took != 2*time.Second {
			t.Errorf("%d of %d bytes in %v of virtual time, want all in two delays", out.Len(), source.Size(), took)
		}
	})
}

func TestDelayedBytesOutliveTheirSender(t *testing.T) {
	r := newRig(t)
	client, server := r.pair()
	r.SetDelay(quiet)
	must(io.WriteString(client, "crosses"))
	must(io.WriteString(server, "goodbye"))
	server.Close()
	if got, _ := io.ReadAll(client); string(got) != "goodbye" {
		t.Fatalf("got %q before the close", got)
	}
}

func TestCutDeliversNothingAndHealCloses(t *testing.T) {
	r := newRig(t)
	client, server := r.pair()
	leaver, left := r.pair()
	r.SetDelay(time.Hour)
	must(io.WriteString(client, "in the proxy"))
	r.Cut()
	r.SetDelay(0)
	late := r.dial()
	for _, c := range []net.Conn{client, server, late} {
		must(io.WriteString(c, "lost"))
	}
	leaver.Close()
	all := []net.Conn{client, server, late, left}
	for _, c := range all {
		r.wantSilent(c)
	}
	r.Heal()
	for _, c := range all {
		r.wantClosed(c)
	}
	r.pair()
}

func TestConnectionsMadeJustBeforeHealDeliverNothing(t *testing.T) {
	r := newRig(t)
	for range 100 {
		r.Cut()
		c := r.dial()
		must(io.WriteString(c, "lost"))
		r.Heal()
		client, server := r.pair()
		r.wantClosed(c)
		c.Close()
		client.Close()
		server.Close()
	}
}

func TestHealWithoutACutChangesNothing(t *testing.T) {
	r := newRig(t)
	client, server := r.pair()
	r.Heal()
	r.pass(client, server, "still here")
}

func TestATargetThatIsDownClosesTheClient(t *testing.T) {
	r := newRig(t)
	r.target.Close()
	r.wantClosed(r.dial())
}

func TestCloseEndsEveryConnection(t *testing.T) {
	for _, cut := range []bool{false, true} {
		r := newRig(t)
		client, server := r.pair()
		r.SetDelay(time.Hour)
		must(io.WriteString(client, "held"))
		if cut {
			r.Cut()
		}
		r.Close()
		r.wantClosed(client)
		r.wantClosed(server)
	}
}

func TestListenRefusesATargetWithNoPort(t *testing.T) {
	if p, err := Listen("127.0.0.1"); err == nil {
		p.Close()
		t.Fatal("no error")
	}
}

func TestANewTargetGetsOnlyNewConnections(t *testing.T) {
	r := newRig(t)
	client, server := r.pair()
	r.target = must(net.Listen("tcp", "127.0.0.1:0")).(*net.TCPListener)
	defer r.target.Close()
	r.SetTarget(r.target.Addr().String())
	r.pair()
	r.pass(client, server, "still here")

	r.CloseConnections()
	if _, err := client.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		t.Errorf("reading a connection that was closed: %v", err)
	}
	r.pair()
}

func TestAFilterChangesHoldsAndRefusesBytes(t *testing.T) {
	held, release := make(chan struct{}), make(chan struct{})
	r := newRigWith(t, func(ctx context.Context) (toTarget, toClient Filter) {
		return func(data []byte) ([]byte, bool) {
			if string(data) == "hold" {
				held <- struct{}{}
				select {
				case <-release:
				case <-ctx.Done():
				}
				return []byte("changed"), true
			}
			return data, string(data) != "refuse"
		}, nil
	})
	client, server := r.pair()
	must(io.WriteString(client, "hold"))
	<-held
	r.wantSilent(server)
	r.pass(server, client, "refuse") // the other direction has no filter, and is not held
	release <- struct{}{}
	if got := must(io.ReadAll(io.LimitReader(server, int64(len("changed"))))); string(got) != "changed" {
		t.Errorf("got %q", got)
	}

	must(io.WriteString(client, "refuse"))
	r.wantClosed(server)
	r.wantClosed(client)

	client, _ = r.pair()
	must(io.WriteString(client, "hold"))
	<-held
	r.Close() // must not wait for a release
}
