package postgres

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/paxoscommit/paxoscommit/internal/test/rmtest"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A tap counts what a pool sends, and can lose the reply to a statement.
type tap struct {
	requests atomic.Int64
	cutAt    string
}

func (tp *tap) config(t *testing.T) *pgxpool.Config {
	config := oneConn(t, server(t).URL())
	config.ConnConfig.DialFunc = tp.dial
	return config
}

func (tp *tap) dial(ctx context.Context, network, addr string) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, network, addr)
	return &tappedConn{Conn: conn, tap: tp}, err
}

type tappedConn struct {
	net.Conn
	tap *tap
	cut atomic.Bool
}

func (c *tappedConn) Write(p []byte) (int, error) {
	if !bytes.Contains(p, []byte("-- ping")) {
		c.tap.requests.Add(1)
	}
	if c.tap.cutAt != "" && bytes.Contains(p, []byte(c.tap.cutAt)) {
		c.cut.Store(true)
	}
	return c.Conn.Write(p)
}

func (c *tappedConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if c.cut.Load() {
		return 0, errors.New("the connection was cut")
	}
	return n, err
}

func TestEachCallIsOneRoundTrip(t *testing.T) {
	for _, newApp := range []appMaker{poolApp, dbApp} {
		var tp tap
		a := newApp(t, tp.config(t))
		a.begin(t, long).commit(t)
		before := tp.requests.Load()
		a.begin(t, long).commit(t)
		if n := tp.requests.Load() - before; n != 3 {
			t.Errorf("%T: Begin, Prepare and Finish took %d round trips", a.Source, n)
		}
	}
}

func TestReplyToPrepareIsLost(t *testing.T) {
	forEachKind(t, func(t *testing.T, newApp appMaker) {
		a, ctx := newApp(t, (&tap{cutAt: "PREPARE TRANSACTION"}).config(t)), t.Context()
		node := open(t, server(t).URL())
		b := a.write(t)
		wantError(t, b.Prepare(ctx))
		wantError(t, b.Finish(ctx, wire.Aborted), "may be prepared")
		eventually(t, "the branch was prepared", func() bool { return listed(t, node, b.xid) })
		must(t, node.Finish(ctx, b.xid, wire.Aborted))
		a.wantEnded(t, b, 0)
	})
}

func TestReplyToCommitIsLost(t *testing.T) {
	forEachKind(t, func(t *testing.T, newApp appMaker) {
		a := newApp(t, (&tap{cutAt: "COMMIT PREPARED"}).config(t))
		b := a.write(t)
		must(t, b.Prepare(t.Context()))
		wantError(t, b.Finish(t.Context(), wire.Committed))
		a.wantEnded(t, b, 1)
	})
}

func TestKilledBackend(t *testing.T) {
	forEachKind(t, func(t *testing.T, newApp appMaker) {
		url, ctx := server(t).URL(), t.Context()
		a := newApp(t, oneConn(t, url))
		doomed := func() (trial, func()) {
			b := a.write(t)
			var pid int
			must(t, a.queryRow(ctx, b.Work, "SELECT pg_backend_pid()").Scan(&pid))
			return b, func() {
				eventually(t, "the backend was gone", func() bool {
					return query(t, url, fmt.Sprintf("SELECT pg_terminate_backend(%d)", pid)) == "f"
				})
			}
		}

		b, kill := doomed()
		kill()
		must(t, b.Finish(ctx, wire.Aborted))
		a.wantEnded(t, b, 0)

		b, kill = doomed()
		kill()
		wantError(t, b.Prepare(ctx))
		wantError(t, b.Finish(ctx, wire.Aborted), "may be prepared")
		a.wantEnded(t, b, 0)

		b, kill = doomed()
		must(t, b.Prepare(ctx))
		kill()
		must(t, b.Finish(ctx, wire.Committed))
		a.wantEnded(t, b, 1)

		b, kill = doomed()
		b.commit(t)
		kill() // in the pool
		b = a.write(t)
		b.commit(t)
		a.wantEnded(t, b, 1)
	})
}

func TestFirstCallsAfterARestartSucceed(t *testing.T) {
	s, ctx := server(t), t.Context()
	config := oneConn(t, s.URL())
	config.MaxConns = 3
	a, node := poolApp(t, config), open(t, s.URL())
	for _, b := range []trial{a.write(t), a.write(t), a.write(t)} {
		b.commit(t)
	}
	_, err := node.List(ctx)
	must(t, err)

	must(t, s.Crash())
	late := open(t, s.URL())
	_, err = late.List(ctx)
	wantError(t, err, "refused")
	must(t, s.Restart(ctx))

	b := a.write(t)
	must(t, b.Prepare(ctx))
	if !listed(t, late, b.xid) {
		t.Error("a resource that was opened while the server was down misses a branch")
	}
	must(t, node.Finish(ctx, b.xid, wire.Aborted))
}

// holdFinishes makes COMMIT PREPARED wait for a standby that never comes, in
// sessions that ask for one. The branch is busy meanwhile.
func holdFinishes(t *testing.T, url string) (letGo func()) {
	set := func(value string) {
		query(t, url, "ALTER SYSTEM SET synchronous_standby_names = '"+value+"'")
		query(t, url, "SELECT pg_reload_conf()")
	}
	set("absent")
	t.Cleanup(func() { set("") })
	// The checkpointer publishes the setting, and takes signals in order.
	eventually(t, "the setting was read", func() bool { return query(t, url, "SHOW synchronous_standby_names") != "" })
	query(t, url, "CHECKPOINT")
	return func() { set("") }
}

func TestFinishWaitsForANodeThatIsFinishing(t *testing.T) {
	url, ctx := server(t).URL(), t.Context()
	var tp tap
	a, slowNode := poolApp(t, tp.config(t)), open(t, url+"&synchronous_commit=on")
	b := a.write(t)
	must(t, b.Prepare(ctx))

	letGo := holdFinishes(t, url)
	byNode, byApp := make(chan error, 1), make(chan error, 1)
	go func() { byNode <- slowNode.Finish(ctx, b.xid, wire.Committed) }()
	eventually(t, "the node was waiting", func() bool {
		return query(t, url, "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'SyncRep'") == "1"
	})
	if err := open(t, url).Finish(ctx, b.xid, wire.Committed); !errors.Is(err, rm.ErrBusy) {
		t.Fatalf("another node's Finish = %v, want ErrBusy", err)
	}
	before := tp.requests.Load()
	go func() { byApp <- b.Finish(ctx, wire.Committed) }()
	eventually(t, "the application tried again", func() bool { return tp.requests.Load() > before+2 })
	letGo()
	if err := <-byApp; !errors.Is(err, rm.ErrNotPrepared) {
		t.Fatalf("the application's Finish = %v, want ErrNotPrepared", err)
	}
	a.wantEnded(t, b, 1)
	must(t, <-byNode)
}

func TestBeginGivesUpWithItsContext(t *testing.T) {
	forEachKind(t, func(t *testing.T, newApp appMaker) {
		a := newApp(t, oneConn(t, server(t).URL()))
		a.write(t)
		ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
		defer cancel()
		if _, err := a.Begin(ctx, rmtest.NewXID(), long); !errors.Is(err, context.DeadlineExceeded) {
			t.Fatalf("Begin on an exhausted pool = %v", err)
		}
	})
}

func TestARetiredConnectionIsNotUsedAgain(t *testing.T) {
	url, ctx := server(t).URL(), t.Context()
	forEachKind(t, func(t *testing.T, newApp appMaker) {
		a := newApp(t, oneConn(t, url))
		for _, prepare := range []bool{false, true} {
			b := a.write(t)
			var retired, next int
			must(t, a.queryRow(ctx, b.Work, "SELECT pg_backend_pid()").Scan(&retired))
			if prepare {
				must(t, b.Prepare(ctx))
			}
			b.Work.(interface{ RetireConnection() }).RetireConnection()
			must(t, b.Finish(ctx, wire.Aborted))
			if must(t, a.outside(ctx, "SELECT pg_backend_pid()").Scan(&next)); next == retired {
				t.Fatal("the pool kept the connection")
			}
			a.wantEnded(t, b, 0)
		}
	})
}
