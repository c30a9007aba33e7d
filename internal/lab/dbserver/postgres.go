package dbserver

import (
	"context"
	"crypto/rand"
	"maps"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"

	"github.com/paxoscommit/paxoscommit/internal/lab/ports"
)

var postgresSettings = map[string]string{
	"max_prepared_transactions": "300",
	"max_connections":           "300",
	"shared_buffers":            "32MB",
	"unix_socket_directories":   "",
}

// PostgresOptions configure a server.
type PostgresOptions struct {
	// Settings are PostgreSQL's own, and override the defaults: 300 connections,
	// as many prepared transactions, and 32 MB of shared buffers.
	Settings map[string]string
	// SmallWAL makes WAL segments of 1 MB in place of 16, so that standbys start sooner.
	SmallWAL bool
	// CheapLogins checks passwords by MD5 in place of SCRAM, which is slow by design.
	CheapLogins bool
}

// A Postgres is a PostgreSQL server. It is safe for concurrent use.
type Postgres struct {
	*Server
	installation
}

// An installation is what a server shares with its standbys.
type installation struct {
	binDir   string
	password string // the superuser's
	settings map[string]string
}

// StartPostgres creates a server with a system identifier of its own, and waits until it
// accepts connections. The server outlives ctx.
func StartPostgres(ctx context.Context, opts PostgresOptions) (*Postgres, error) {
	binDir, err := FindPostgres()
	if err != nil {
		return nil, err
	}
	in := installation{binDir: binDir, password: rand.Text(), settings: maps.Clone(postgresSettings)}
	maps.Copy(in.settings, opts.Settings)
	auth := "scram-sha-256"
	if opts.CheapLogins {
		auth = "md5"
	}
	initdb := []string{filepath.Join(binDir, "initdb"), "--pgdata=data", "--username=postgres", "--pwfile=password",
		"--auth=" + auth, "--encoding=UTF8", "--locale=C", "--no-sync"}
	if opts.SmallWAL {
		initdb = append(initdb, "--wal-segsize=1")
	}
	return in.start(ctx, map[string]string{"password": in.password}, initdb)
}

// start makes a server's data with the command install, and serves it. The
// arguments go to this server alone, and not to its standbys.
func (in installation) start(ctx context.Context, files map[string]string, install []string, arguments ...string) (*Postgres, error) {
	s, err := Start(ctx, Spec{
		Name:    "PostgreSQL",
		User:    "postgres",
		Files:   files,
		Install: func(string) []string { return install },
		Serve: func(_ string, port int) []string {
			command := []string{filepath.Join(in.binDir, "postgres")}
			for name, value := range in.settings {
				command = append(command, "-c", name+"="+value)
			}
			command = append(command, arguments...)
			return append(command, "-D", "data", "-h", ports.Host, "-p", strconv.Itoa(port))
		},
		Ready: postgresReady,
		Crash: syscall.SIGQUIT, // unlike SIGKILL it frees the shared memory
	})
	if err != nil {
		return nil, err
	}
	return &Postgres{s, in}, nil
}

// Superuser returns the role postgres.
func (s *Postgres) Superuser() Role { return Role{Name: "postgres", Password: s.password} }

// URL returns the superuser's URL for the database postgres. It holds the password.
func (s *Postgres) URL() string { return s.Superuser().URL(s.Addr()) }

func postgresReady(dir string, pid int) bool {
	const pidLine, statusLine = 0, 7
	text, err := os.ReadFile(filepath.Join(dir, "data", "postmaster.pid"))
	lines := strings.Split(string(text), "\n")
	return err == nil && len(lines) > statusLine &&
		lines[pidLine] == strconv.Itoa(pid) && strings.TrimSpace(lines[statusLine]) == "ready"
}
