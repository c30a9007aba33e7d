package webhook

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"golang.org/x/sync/errgroup"

	"github.com/paxoscommit/paxoscommit/internal/test/rmtest"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/rm/postgres"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A shop is a service on PostgreSQL, with one branch of a caller that sets the
// headers by hand and a node that asks for the prepare.
type shop struct {
	*testing.T
	db       *postgres.Pool
	resource rm.Resource
	server   *Server
	node     *Client
	xid      wire.XID
}

// restart loses what is in the service's memory.
func (s *shop) restart() {
	if s.server != nil {
		must(s.T, s.server.Close())
	}
	server, err := NewServer(s.db, s.resource, secret)
	must(s.T, err)
	s.Cleanup(func() { server.Close() })
	s.server, s.node = server, clientOf(s.T, httptest.NewServer(server))
}

func (s *shop) run(number, timeoutMs string, work func(context.Context, rm.Tx) error) error {
	r := httptest.NewRequest(http.MethodPost, "/orders", nil)
	r.Header = http.Header{xidHeader: {s.xid.String()}, callHeader: {number}, timeoutHeader: {timeoutMs}}
	return s.server.Call(r, work)
}

func (s *shop) insert(ctx context.Context, tx rm.Tx) error {
	_, err := s.db.Exec(ctx, tx, "INSERT INTO orders VALUES ($1)", s.xid.String())
	return err
}

func (s *shop) call(number int) error { return s.run(fmt.Sprint(number), "600000", s.insert) }
func (s *shop) prepare() error        { return s.node.Prepare(s.Context(), s.xid) }

func (s *shop) finish(outcome wire.Outcome) error { return s.node.Finish(s.Context(), s.xid, outcome) }

func (s *shop) wantRefused(cause string) {
	s.Helper()
	err := s.prepare()
	wantError(s.T, err, cause)
	if commitErr := s.finish(wire.Committed); !errors.Is(err, rm.ErrNotPrepared) || !errors.Is(commitErr, rm.ErrNotPrepared) {
		s.Fatalf("prepare: %v; commit: %v", err, commitErr)
	}
}

// serverCases each return how many rows the branch must have left.
var serverCases = map[string]func(*testing.T, *shop) int{
	"several nodes ask for the prepare": func(t *testing.T, s *shop) int {
		must(t, errors.Join(s.node.Check(t.Context()), s.call(1), s.call(2)))
		var nodes errgroup.Group
		for range 4 {
			nodes.Go(s.prepare)
		}
		must(t, nodes.Wait())
		s.restart()
		must(t, errors.Join(s.prepare(), s.finish(wire.Committed)))
		return 2
	},
	"a rollback comes before the prepare": func(t *testing.T, s *shop) int {
		must(t, s.call(1))
		wantError(t, s.finish(wire.Aborted), rm.ErrNotPrepared.Error())
		s.wantRefused("rolled back")
		return 0
	},
	"a rollback comes before the first call": func(t *testing.T, s *shop) int {
		wantError(t, s.finish(wire.Aborted), rm.ErrNotPrepared.Error())
		wantError(t, s.call(1), "rolled back")
		s.wantRefused("rolled back")
		return 0
	},
	"a rollback interrupts a call": func(t *testing.T, s *shop) int {
		var node errgroup.Group
		wantError(t, s.run("1", "600000", func(ctx context.Context, tx rm.Tx) error {
			must(t, s.insert(ctx, tx))
			node.Go(func() error { return s.finish(wire.Aborted) })
			<-ctx.Done()
			return ctx.Err()
		}), "canceled")
		wantError(t, node.Wait(), rm.ErrNotPrepared.Error())
		s.wantRefused("rolled back")
		return 0
	},
	"a restart comes between two calls": func(t *testing.T, s *shop) int {
		must(t, s.call(1))
		s.restart()
		wantError(t, s.call(2), "a restart has lost")
		s.wantRefused("a restart has lost")
		return 0
	},
	"a call is lost": func(t *testing.T, s *shop) int {
		must(t, s.call(1))
		wantError(t, s.call(3), "lost or repeated")
		s.wantRefused("call 2 was due")
		return 0
	},
	"a call is repeated": func(t *testing.T, s *shop) int {
		must(t, s.call(1))
		wantError(t, s.call(1), "lost or repeated")
		s.wantRefused("call 2 was due")
		return 0
	},
	"a call is repeated after the commit": func(t *testing.T, s *shop) int {
		must(t, errors.Join(s.call(1), s.prepare(), s.finish(wire.Committed)))
		wantError(t, s.call(1), "prepared earlier")
		s.wantRefused("prepared earlier")
		return 1
	},
	"a call is repeated after the prepare and a restart": func(t *testing.T, s *shop) int {
		must(t, errors.Join(s.call(1), s.prepare()))
		s.restart()
		must(t, errors.Join(s.call(1), s.prepare(), s.finish(wire.Committed)))
		return 1
	},
	"a header is wrong": func(t *testing.T, s *shop) int {
		must(t, s.call(1))
		wantError(t, s.run("2", "30s", s.insert), timeoutHeader)
		wantError(t, s.run("", "1000", s.insert), callHeader)
		wantError(t, s.server.Call(httptest.NewRequest(http.MethodPost, "/orders", nil), s.insert), xidHeader)
		s.wantRefused(timeoutHeader)
		return 0
	},
	"the handler panics": func(t *testing.T, s *shop) int {
		must(t, s.call(1))
		func() {
			defer func() { _ = recover() }()
			t.Error(s.run("2", "1000", func(context.Context, rm.Tx) error { panic("a bug") }))
		}()
		s.wantRefused("panicked")
		return 0
	},
	"the work cannot be prepared": func(t *testing.T, s *shop) int {
		must(t, errors.Join(s.call(1), s.run("2", "1000", func(ctx context.Context, tx rm.Tx) error {
			_, err := s.db.Exec(ctx, tx, "NOTIFY channel")
			return err
		})))
		s.wantRefused("NOTIFY")
		s.wantRefused("NOTIFY")
		return 0
	},
	"the caller vanishes": func(_ *testing.T, s *shop) int {
		_ = s.run("1", "200", s.insert) // fails only if the time is up already
		return 0
	},
}

func TestAServiceOnPostgreSQL(t *testing.T) {
	url, ctx := testenv.StartPostgres(t).URL(), t.Context()
	pool, err := pgxpool.New(ctx, url)
	must(t, err)
	defer pool.Close()
	resource, err := postgres.Open(url)
	must(t, err)
	defer resource.Close()
	_, err = pool.Exec(ctx, "CREATE TABLE orders (xid text)")
	must(t, err)
	for name, run := range serverCases {
		t.Run(name, func(t *testing.T) {
			s := &shop{T: t, db: postgres.FromPool("orders", pool), resource: resource, xid: rmtest.NewXID()}
			s.restart()
			want, got := run(t, s), -1
			for end := time.Now().Add(time.Minute); pool.Stat().AcquiredConns() > 0; time.Sleep(time.Millisecond) {
				if time.Now().After(end) {
					t.Fatal("the branch kept its connection")
				}
			}
			must(t, pool.QueryRow(ctx, "SELECT count(*) FROM orders WHERE xid = $1", s.xid.String()).Scan(&got))
			if l, err := s.node.List(ctx); got != want || err != nil || len(l.Branches) > 0 {
				t.Fatalf("%d rows, want %d; listed %+v, %v", got, want, l, err)
			}
		})
	}
}

func TestBadRequests(t *testing.T) {
	_, err := NewServer(nil, nil, "")
	wantError(t, err, "16 bytes")
	server, err := NewServer(nil, nil, secret)
	must(t, err)
	for _, body := range []string{``, `{}`, `{"op":"forget"}`, `{"op":"list"}`, `{"op":"commit","xid":"x'"}`} {
		for key, want := range map[string]int{secret: http.StatusBadRequest, "another": http.StatusUnauthorized} {
			r, w := httptest.NewRequest(http.MethodPost, "/", strings.NewReader(body)), httptest.NewRecorder()
			sign(r.Header, key, time.Now(), []byte(body))
			if server.ServeHTTP(w, r); w.Code != want {
				t.Errorf("%s: status %d, want %d", body, w.Code, want)
			}
		}
	}
}

func TestTheServersMemoryIsBounded(t *testing.T) {
	var table branches
	for range maxOpen {
		_, err := table.open(rmtest.NewXID(), time.Hour)
		must(t, err)
		table.drop(rmtest.NewXID(), errRolledBack)
	}
	_, err := table.open(rmtest.NewXID(), time.Hour)
	wantError(t, err, "limit")
	table.close()
	_, err = table.open(rmtest.NewXID(), time.Hour)
	wantError(t, err, "shutting down")
	if len(table.working) > 0 || len(table.ended) != maxEnded {
		t.Errorf("%d branches are open and %d remembered", len(table.working), len(table.ended))
	}
}
