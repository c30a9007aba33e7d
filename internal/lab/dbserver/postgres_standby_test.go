package dbserver_test

import (
	"context"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/paxoscommit/paxoscommit/internal/lab/dbserver"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestAStalledStandbyIsPromotedWithoutTheLaterWrites(t *testing.T) {
	t.Parallel()
	ctx := t.Context()
	primary := testenv.StartPostgresWith(t, dbserver.PostgresOptions{SmallWAL: true})
	role := testenv.CreateRole(t, primary, "app")
	standby := testenv.StartStandby(t, primary, dbserver.Synchronous)
	if got := query(t, role.URL(primary.Addr()), "CREATE TABLE t (n int); SHOW is_superuser"); got != "off" {
		t.Errorf("is_superuser is %s", got)
	}

	standby.Stall()
	conn, err := pgconn.Connect(ctx, role.URL(primary.Addr()))
	check(t, err)
	defer conn.Close(ctx)
	insert := conn.Exec(ctx, "INSERT INTO t VALUES (1)")
	check(t, primary.Await(ctx, "SELECT EXISTS (SELECT FROM pg_stat_activity WHERE wait_event = 'SyncRep')"))
	standby.Resume()
	check(t, insert.Close())

	standby.Stall()
	check(t, primary.SetSynchronousStandbys(ctx, ""))
	query(t, role.URL(primary.Addr()), "INSERT INTO t VALUES (2) RETURNING n")
	check(t, standby.Promote(ctx))
	const state = "SELECT concat_ws(' ', sum(n), left(pg_walfile_name(pg_current_wal_lsn()), 8), current_setting('fsync')) FROM t"
	if got, want := query(t, role.URL(standby.Addr()), "INSERT INTO t VALUES (10); "+state), "11 00000002 on"; got != want {
		t.Errorf("the promoted server has the sum, timeline and fsync %q, want %q", got, want)
	}

	next := testenv.StartStandby(t, standby.Postgres, dbserver.Synchronous)
	query(t, role.URL(standby.Addr()), "INSERT INTO t VALUES (100) RETURNING n")
	check(t, standby.Crash())
	check(t, next.Promote(ctx))
	if got, want := query(t, role.URL(next.Addr()), state), "111 00000003 on"; got != want {
		t.Errorf("after a second failover: %q, want %q", got, want)
	}
}

func TestFreezeAndRestore(t *testing.T) {
	t.Parallel()
	ctx := t.Context()
	s := testenv.StartPostgresWith(t, dbserver.PostgresOptions{SmallWAL: true})
	check(t, s.Exec(ctx, "CREATE TABLE t AS SELECT 1 AS n"))
	backup, err := s.Backup(ctx)
	check(t, err)
	check(t, s.Restart(ctx))

	conn, err := pgconn.Connect(ctx, s.URL())
	check(t, err)
	defer conn.Close(ctx)
	check(t, s.Freeze())
	brief, cancel := context.WithTimeout(ctx, 200*time.Millisecond)
	defer cancel()
	if err := conn.Ping(brief); !pgconn.Timeout(err) {
		t.Errorf("a ping of a frozen server: %v", err)
	}
	s.Thaw()
	check(t, s.Exec(ctx, "UPDATE t SET n = 2"))

	check(t, s.Freeze())
	check(t, s.Restore(ctx, backup))
	check(t, s.Restart(ctx))
	if got := query(t, s.URL(), "SELECT n FROM t"); got != "1" {
		t.Errorf("after the restore n is %s, want 1", got)
	}
}
