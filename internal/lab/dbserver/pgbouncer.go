package dbserver

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/paxoscommit/paxoscommit/internal/lab/ports"
)

const defaultPoolSize = 20

// ErrNoPgBouncer means that this machine has no PgBouncer.
var ErrNoPgBouncer = errors.New("PgBouncer is not installed (apt-get install pgbouncer, or brew install pgbouncer)")

// FindPgBouncer returns the path of the program.
func FindPgBouncer() (string, error) {
	// An ordinary user's PATH lacks the directories of servers.
	for _, name := range []string{"pgbouncer", "/usr/sbin/pgbouncer"} {
		if path, err := exec.LookPath(name); err == nil {
			return path, nil
		}
	}
	return "", ErrNoPgBouncer
}

// PgBouncerOptions configure a pooler.
type PgBouncerOptions struct {
	// Target is the server's host and port.
	Target string
	// Roles may log in, each to the database of any of them.
	Roles []Role
	// PoolSize is the number of server connections for each role and database. The default is 20.
	PoolSize int
	// Settings are PgBouncer's own, and override the others.
	Settings map[string]string
}

// A PgBouncer is a running PgBouncer. Its clients connect to Role.URL(p.Addr()).
// Before version 1.21 they cannot use named prepared statements, so pgx needs
// default_query_exec_mode=exec in that URL.
type PgBouncer struct {
	*Server
	roles []Role
	admin Role
}

// StartPgBouncer creates a pooler and waits until it accepts connections. The pooler
// outlives ctx.
func StartPgBouncer(ctx context.Context, opts PgBouncerOptions) (*PgBouncer, error) {
	program, err := FindPgBouncer()
	if err != nil {
		return nil, err
	}
	// The console is the database pgbouncer, which is this role's own by its name.
	p := &PgBouncer{roles: opts.Roles, admin: Role{Name: "pgbouncer", Password: rand.Text()}}
	databases, err := p.databases(opts.Target)
	if err != nil {
		return nil, err
	}
	p.Server, err = Start(ctx, Spec{
		Name:  "PgBouncer",
		User:  "postgres",
		Files: map[string]string{"pgbouncer.ini": p.settings(opts), "databases.ini": databases, "users": p.users()},
		Serve: func(_ string, port int) []string {
			// PgBouncer takes its port from a file only, and the port is chosen after the files are written.
			const script = `echo "listen_port = $2" > port.ini && exec "$1" pgbouncer.ini`
			return []string{"/bin/sh", "-c", script, "pgbouncer", program, strconv.Itoa(port)}
		},
		Ready: func(dir string, _ int) bool {
			log, _ := os.ReadFile(filepath.Join(dir, LogFile))
			return bytes.Contains(log, []byte("process up"))
		},
		Crash: syscall.SIGKILL,
	})
	if err != nil {
		return nil, err
	}
	return p, nil
}

// SetTarget points the pooler at another server. Client connections stay open.
// A transaction in progress ends on the old server, and later ones go to the new.
func (p *PgBouncer) SetTarget(ctx context.Context, target string) error {
	databases, err := p.databases(target)
	if err != nil {
		return err
	}
	if err := p.WriteFile("databases.ini", databases); err != nil {
		return err
	}
	console, err := pgconn.Connect(ctx, p.admin.URL(p.Addr()))
	if err != nil {
		return err
	}
	defer console.Close(ctx)
	return console.Exec(ctx, "RELOAD").Close()
}

func (p *PgBouncer) settings(opts PgBouncerOptions) string {
	settings := map[string]string{
		"listen_addr":        ports.Host,
		"unix_socket_dir":    "",
		"auth_type":          "scram-sha-256",
		"auth_file":          "users",
		"admin_users":        p.admin.Name,
		"pool_mode":          "transaction",
		"default_pool_size":  strconv.Itoa(cmp.Or(opts.PoolSize, defaultPoolSize)),
		"max_client_conn":    "500",
		"server_login_retry": "0.1", // by default a server that was down is left alone for 15 s
		"log_connections":    "0",
		"log_disconnections": "0",
	}
	maps.Copy(settings, opts.Settings)
	var text strings.Builder
	text.WriteString("%include databases.ini\n[pgbouncer]\n%include port.ini\n")
	for name, value := range settings {
		fmt.Fprintf(&text, "%s = %s\n", name, value)
	}
	return text.String()
}

func (p *PgBouncer) databases(target string) (string, error) {
	host, port, err := net.SplitHostPort(target)
	if err != nil {
		return "", fmt.Errorf("the pooler's target: %w", err)
	}
	var text strings.Builder
	text.WriteString("[databases]\n")
	for _, role := range p.roles {
		fmt.Fprintf(&text, "%s = host=%s port=%s\n", role.Name, host, port)
	}
	return text.String(), nil
}

func (p *PgBouncer) users() string {
	var text strings.Builder
	for _, role := range append([]Role{p.admin}, p.roles...) {
		fmt.Fprintf(&text, "%q %q\n", role.Name, role.Password)
	}
	return text.String()
}
