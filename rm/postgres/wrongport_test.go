package postgres

import (
	"context"
	"net"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/paxoscommit/paxoscommit/internal/base/wrongport"
	"github.com/paxoscommit/paxoscommit/internal/resource/pgurl"
	"github.com/paxoscommit/paxoscommit/wire"
)

func TestAPortOfAnotherKindIsNamed(t *testing.T) {
	t.Parallel()
	web := httptest.NewServer(http.NotFoundHandler())
	defer web.Close()
	_, err := open(t, "postgres://app@"+web.Listener.Addr().String()+"/a").List(t.Context())
	wantError(t, err, "it is an HTTP port, not a PostgreSQL port")

	own := pgurl.NewGuard(&oneConn(t, server(t).URL()).ConnConfig.Config).Address
	wantError(t, wrongport.Probe(t.Context(), own, wrongport.MySQL), "it is a PostgreSQL port")
}

func TestThePoolIsNotBlamedForASilentServer(t *testing.T) {
	t.Parallel()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	pool, err := pgxpool.New(t.Context(), "postgres://app@"+l.Addr().String()+"/a")
	must(t, err)
	defer pool.Close()
	defer l.Close()
	ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
	defer cancel()
	_, err = FromPool("a", pool).Begin(ctx, wire.XID{}, time.Minute)
	wantError(t, err, "connecting to the server, which has not answered")
}
