package dbserver

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/paxoscommit/paxoscommit/internal/lab/faultnet"
	"github.com/paxoscommit/paxoscommit/internal/lab/ports"
)

// A StandbyMode says whether a primary's commits wait for a standby.
type StandbyMode int

// The modes.
const (
	// Asynchronous leaves the primary's synchronous_standby_names as it is.
	Asynchronous StandbyMode = iota
	// Synchronous makes the standby the only one in synchronous_standby_names.
	Synchronous
)

// A Standby is a server that streams its primary's WAL until it is promoted. It
// has the primary's roles and Options, and answers queries that only read.
type Standby struct {
	*Postgres
	// Name stands for it in synchronous_standby_names.
	Name    string
	primary *Postgres
	link    *faultnet.Proxy // carries the WAL
}

// StartStandby makes a standby from a base backup of s, which may be a promoted
// standby itself, and waits until it streams. The standby outlives ctx. It does
// not inherit a synchronous_standby_names that was set at run time, so it takes
// writes as soon as it is promoted.
func (s *Postgres) StartStandby(ctx context.Context, mode StandbyMode) (*Standby, error) {
	// The primary keeps the WAL that a stalled standby has yet to fetch.
	if err := s.Exec(ctx, "ALTER SYSTEM SET wal_keep_size = '256MB'", "SELECT pg_reload_conf()"); err != nil {
		return nil, err
	}
	link, err := faultnet.Listen(s.Addr())
	if err != nil {
		return nil, err
	}
	standby := &Standby{Name: "standby_" + strings.ToLower(rand.Text()[:8]), primary: s, link: link}
	host, port, _ := net.SplitHostPort(link.Addr())
	// The server runs in its data directory, one below the password file.
	source := fmt.Sprintf("host=%s port=%s user=postgres passfile=../pgpass sslmode=disable application_name=%s", host, port, standby.Name)
	standby.Postgres, err = s.start(ctx, map[string]string{"pgpass": "*:*:*:postgres:" + s.password}, s.baseBackup(),
		"-c", "primary_conninfo="+source, "-c", "wal_retrieve_retry_interval=50ms")
	if err != nil {
		link.Close()
		return nil, err
	}
	if err := standby.attach(ctx, mode); err != nil {
		return nil, errors.Join(err, standby.Close())
	}
	return standby, nil
}

// baseBackup returns the command that makes a standby's data. The standby starts
// with fsync off, or it would first sync every file, and attach turns it on again.
func (s *Postgres) baseBackup() []string {
	return []string{"/bin/sh", "-c", `"$@" && echo "fsync = off" >> data/postgresql.auto.conf`, "base-backup",
		PostgresProgram(s.binDir, "pg_basebackup"), "--pgdata=data", "--host=" + ports.Host, "--port=" + strconv.Itoa(s.Port()),
		"--dbname=user=postgres passfile=pgpass sslmode=disable", "--checkpoint=fast", "--wal-method=fetch", "--no-sync", "--no-manifest",
		"--write-recovery-conf"}
}

func (s *Standby) attach(ctx context.Context, mode StandbyMode) error {
	if err := s.Exec(ctx, "ALTER SYSTEM RESET fsync", "ALTER SYSTEM RESET synchronous_standby_names", "SELECT pg_reload_conf()"); err != nil {
		return err
	}
	if mode == Synchronous {
		if err := s.primary.SetSynchronousStandbys(ctx, s.Name); err != nil {
			return err
		}
	}
	return s.AwaitStreaming(ctx)
}

// SetSynchronousStandbys sets synchronous_standby_names: a Standby's Name, "*" for
// any, or "" for none. On a standby it applies from the promotion on.
func (s *Postgres) SetSynchronousStandbys(ctx context.Context, names string) error {
	if err := s.Set(ctx, "synchronous_standby_names", names); err != nil {
		return err
	}
	// Commits begin to wait only once the checkpointer has read the setting.
	return s.Exec(ctx, "CHECKPOINT")
}

// AwaitStreaming waits until the standby streams, and has flushed all that its
// primary had flushed when the call began.
func (s *Standby) AwaitStreaming(ctx context.Context) error {
	return s.primary.session(ctx, func(ctx context.Context, conn *pgx.Conn) error {
		var written string
		if err := conn.QueryRow(ctx, "SELECT pg_current_wal_flush_lsn()::text").Scan(&written); err != nil {
			return err
		}
		return await(ctx, conn, `SELECT EXISTS (SELECT FROM pg_stat_replication
			WHERE application_name = $1 AND state = 'streaming' AND flush_lsn >= $2::text::pg_lsn)`, s.Name, written)
	})
}

// Stall cuts the standby off, without telling either side. It does not get the
// WAL that is written from now on, even if it is promoted.
func (s *Standby) Stall() { s.link.Cut() }

// Resume ends a stall. The standby reconnects and catches up.
func (s *Standby) Resume() { s.link.Heal() }

// Promote makes the standby a primary on a new timeline, and waits until it takes
// writes. The old primary is left as it is: crash it first, unless it is to go on
// answering.
func (s *Standby) Promote(ctx context.Context) error {
	return s.session(ctx, func(ctx context.Context, conn *pgx.Conn) error {
		if _, err := conn.Exec(ctx, "SELECT pg_promote(wait => false)"); err != nil {
			return err
		}
		return await(ctx, conn, "SELECT NOT pg_is_in_recovery()")
	})
}

// Close stops the standby, promoted or not, and removes its directory.
func (s *Standby) Close() error {
	defer s.link.Close()
	return s.Postgres.Close()
}
