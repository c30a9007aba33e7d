// Package pgserver runs throwaway PostgreSQL servers on loopback. A server and
// its directory go away with the process that started it, however that ends.
package pgserver

import (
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
	"sync"
	"syscall"
	"time"
)

const (
	startTimeout = 2 * time.Minute
	readyPoll    = 5 * time.Millisecond
	logTailBytes = 2000
)

var defaultSettings = map[string]string{
	"max_prepared_transactions": "300",
	"max_connections":           "300",
	"shared_buffers":            "32MB",
	"unix_socket_directories":   "",
}

// Options configure a server.
type Options struct {
	// Settings are PostgreSQL's own, and override the defaults: 300 connections,
	// as many prepared transactions, and 32 MB of shared buffers.
	Settings map[string]string
}

// A Server is a PostgreSQL server with a system identifier of its own. It is
// safe for concurrent use.
type Server struct {
	binDir   string
	dir      string
	user     *syscall.Credential
	password string
	settings map[string]string
	port     *net.UDPConn
	janitor  *janitor

	mu       sync.Mutex
	postgres *process // nil while the server is down
	closed   bool
}

// Start creates a server and waits until it accepts connections. The server
// outlives ctx.
func Start(ctx context.Context, opts Options) (*Server, error) {
	s := &Server{password: rand.Text(), settings: maps.Clone(defaultSettings)}
	maps.Copy(s.settings, opts.Settings)
	err := s.create(ctx)
	if err == nil {
		err = s.Restart(ctx)
	}
	if err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

// URL returns the superuser's URL for the database postgres. It holds the password.
func (s *Server) URL() string {
	return fmt.Sprintf("postgres://postgres:%s@%s/postgres?sslmode=disable", s.password, s.port.LocalAddr())
}

// Crash stops the server at once, with no checkpoint. It does nothing to a
// server that is down.
func (s *Server) Crash() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.stop()
}

// Restart starts the server on the same port and data, after crashing it if it
// is up, and waits until it accepts connections.
func (s *Server) Restart(ctx context.Context) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return errors.New("the PostgreSQL server is closed")
	}
	if err := s.stop(); err != nil {
		return err
	}
	var args []string
	for name, value := range s.settings {
		args = append(args, "-c", name+"="+value)
	}
	port := s.port.LocalAddr().(*net.UDPAddr).Port
	var err error
	if s.postgres, err = s.run("postgres", append(args, "-D", "data", "-h", host, "-p", strconv.Itoa(port))...); err != nil {
		return err
	}
	if err := s.awaitReady(ctx); err != nil {
		return errors.Join(err, s.stop())
	}
	return nil
}

// Close stops the server and removes its directory.
func (s *Server) Close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return nil
	}
	s.closed = true
	err := s.stop()
	if s.port != nil {
		_ = s.port.Close()
	}
	if s.janitor != nil {
		s.janitor.dismiss()
	}
	return errors.Join(err, os.RemoveAll(s.dir))
}

func (s *Server) stop() error {
	p := s.postgres
	if p == nil {
		return nil
	}
	s.postgres = nil
	return p.quit()
}

func (s *Server) create(ctx context.Context) (err error) {
	if s.binDir, err = Find(); err != nil {
		return err
	}
	if s.user, err = serverUser(); err != nil {
		return err
	}
	if err := s.makeDir(); err != nil {
		return fmt.Errorf("making a directory for PostgreSQL: %w", err)
	}
	if err := s.initdb(ctx); err != nil {
		return err
	}
	s.port, err = reservePort()
	return err
}

func (s *Server) makeDir() error {
	root, err := tempRoot(s.user)
	if err != nil {
		return err
	}
	if s.dir, err = os.MkdirTemp(root, "pcnode-postgres-"); err != nil {
		return err
	}
	if s.janitor, err = startJanitor(s.dir); err != nil {
		return err
	}
	passwordFile := filepath.Join(s.dir, "password")
	if err := os.WriteFile(passwordFile, []byte(s.password), 0o600); err != nil || s.user == nil {
		return err
	}
	uid, gid := int(s.user.Uid), int(s.user.Gid)
	return errors.Join(os.Chown(passwordFile, uid, gid), os.Chown(s.dir, uid, gid))
}

func (s *Server) initdb(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	p, err := s.run("initdb", "--pgdata=data", "--username=postgres", "--pwfile=password",
		"--auth=scram-sha-256", "--encoding=UTF8", "--locale=C", "--no-sync")
	if err != nil {
		return err
	}
	select {
	case <-ctx.Done():
		return errors.Join(fmt.Errorf("initdb: %w", ctx.Err()), p.quit())
	case <-p.exited:
	}
	if p.err != nil {
		return fmt.Errorf("initdb: %w\n%s", p.err, s.logTail())
	}
	return nil
}

// run starts one of PostgreSQL's programs, with a fresh log.
func (s *Server) run(program string, args ...string) (*process, error) {
	log, err := os.CreateTemp(s.dir, "log-")
	if err != nil {
		return nil, err
	}
	defer log.Close()
	// A rename follows no link that the directory's owner may have put there.
	if err := os.Rename(log.Name(), filepath.Join(s.dir, "log")); err != nil {
		return nil, err
	}
	cmd := exec.Command(filepath.Join(s.binDir, program), args...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = s.dir, log, log
	cmd.Env = append(os.Environ(), "LC_ALL=C")
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: s.user, Setpgid: true}
	return s.janitor.start(cmd)
}

func (s *Server) awaitReady(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	for !s.ready() {
		select {
		case <-s.postgres.exited:
			return fmt.Errorf("PostgreSQL stopped while starting:\n%s", s.logTail())
		case <-ctx.Done():
			return fmt.Errorf("waiting for PostgreSQL: %w\n%s", ctx.Err(), s.logTail())
		case <-time.After(readyPoll):
		}
	}
	return nil
}

// ready reads the status that the server publishes. A probe of the port could
// be answered by whoever else got there first.
func (s *Server) ready() bool {
	const pidLine, statusLine = 0, 7
	text, err := os.ReadFile(filepath.Join(s.dir, "data", "postmaster.pid"))
	lines := strings.Split(string(text), "\n")
	return err == nil && len(lines) > statusLine &&
		lines[pidLine] == strconv.Itoa(s.postgres.pid) && strings.TrimSpace(lines[statusLine]) == "ready"
}

func (s *Server) logTail() string {
	text, err := os.ReadFile(filepath.Join(s.dir, "log"))
	if err != nil {
		return err.Error()
	}
	return strings.TrimSpace(string(text[max(0, len(text)-logTailBytes):]))
}
