package postgres

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/paxoscommit/paxoscommit/internal/test/rmtest"
	"github.com/paxoscommit/paxoscommit/wire"
)

// careless returns a caller that sends statements one at a time, as queries with
// parameters are sent, and ignores their errors.
func careless(t *testing.T, url string) func(statements ...[]string) {
	conn, err := pgconn.ConnectConfig(t.Context(), &oneConn(t, url).ConnConfig.Config)
	must(t, err)
	t.Cleanup(func() { _ = conn.Close(context.Background()) })
	return func(statements ...[]string) {
		for _, sql := range slices.Concat(statements...) {
			_, _ = conn.ExecParams(t.Context(), sql, nil, nil, nil, nil).Close()
		}
	}
}

func insert(key string) []string { return []string{"INSERT INTO counters VALUES ('" + key + "', 1)"} }

func TestStatementsPrepareAllOfTheWorkOrNothing(t *testing.T) {
	url, ctx := server(t).URL(), t.Context()
	node := open(t, url)
	another, _, _, err := node.Statements(ctx, rmtest.NewXID(), long)
	must(t, err)
	for name, mishap := range map[string][]string{
		"none":               nil,
		"swallowed error":    {"SELECT 1/0"},
		"ROLLBACK and BEGIN": {"SELECT 1/0", "ROLLBACK", "BEGIN"},
		"ROLLBACK AND CHAIN": {"ROLLBACK AND CHAIN"},
		"NOTIFY":             {"NOTIFY channel"},
		"another branch":     append([]string{"ROLLBACK"}, another...),
	} {
		t.Run(name, func(t *testing.T) {
			xid, first, second := rmtest.NewXID(), newName(), newName()
			begin, prepare, disconnect, err := node.Statements(ctx, xid, long)
			must(t, err)
			isolate := []string{"SET TRANSACTION ISOLATION LEVEL SERIALIZABLE"}
			careless(t, url)(begin, isolate, insert(first), mishap, insert(second), prepare)
			if got := listed(t, node, xid); got != (mishap == nil) || disconnect {
				t.Fatalf("prepared: %v, disconnect: %v", got, disconnect)
			}
			want := "0"
			if mishap == nil {
				must(t, node.Finish(ctx, xid, wire.Committed))
				want = "2"
			}
			if got := query(t, url, "SELECT count(*) FROM counters WHERE key IN ('"+first+"', '"+second+"')"); got != want {
				t.Fatalf("%s rows were written, want %s", got, want)
			}
		})
	}
}

func TestStatementsBoundAFrozenCallersLocks(t *testing.T) {
	url, ctx := server(t).URL(), t.Context()
	// The node's own timeouts are not the caller's.
	node, xid, key := open(t, url+"&idle_in_transaction_session_timeout=100ms"), rmtest.NewXID(), newName()
	begin, prepare, _, err := node.Statements(ctx, xid, 500*time.Millisecond)
	must(t, err)
	frozen := careless(t, url)
	frozen(begin, insert(key))
	query(t, url, "SET lock_timeout = '1min'; "+insert(key)[0]+" ON CONFLICT DO NOTHING")
	if frozen(prepare); listed(t, node, xid) {
		t.Fatal("a branch was prepared after it had lost its locks")
	}
}
