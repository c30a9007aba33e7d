// Package dbserver runs throwaway PostgreSQL, MariaDB and PgBouncer servers on loopback.
// A server and its directory go away with the process that started it, however that ends.
package dbserver

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/lab/ports"
)

const (
	startTimeout = 2 * time.Minute
	readyPoll    = 5 * time.Millisecond
	logTailBytes = 2000
	// LogFile is in the server's directory, and holds the output of the program run last.
	LogFile = "log"
)

// A Spec describes a kind of server. Its programs run in the server's directory.
type Spec struct {
	Name  string            // of the product
	User  string            // whom to run as in place of root
	Files map[string]string // put in the directory first
	// Install is the command that makes the data, in the subdirectory "data", or nil
	// if there is none. Serve is the command that serves it.
	Install func(dir string) []string
	Serve   func(dir string, port int) []string
	// Ready reads the server's own files to tell whether it accepts connections. It must
	// not probe the port, where another process could answer.
	Ready func(dir string, pid int) bool
	// Crash stops the server at once, so that the next start recovers from its log.
	Crash syscall.Signal
}

// A Server is safe for concurrent use.
type Server struct {
	spec    Spec
	dir     string
	user    *syscall.Credential
	ports   *ports.Block // of which the server uses one
	janitor *janitor

	mu      sync.Mutex
	running *process // nil while the server is down
	frozen  []int    // the processes that Freeze has stopped
	backups int
	closed  bool
}

// Start creates a server and waits until it accepts connections. The server
// outlives ctx.
func Start(ctx context.Context, spec Spec) (*Server, error) {
	s := &Server{spec: spec}
	err := s.create(ctx)
	if err == nil {
		err = s.Restart(ctx)
	}
	if err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

// Addr returns the server's host and port.
func (s *Server) Addr() string { return s.ports.Address(1) }

// Port returns the server's port.
func (s *Server) Port() int { return s.ports.Port(1) }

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
		return fmt.Errorf("the %s server is closed", s.spec.Name)
	}
	if err := s.stop(); err != nil {
		return err
	}
	var err error
	if s.running, err = s.run(s.spec.Serve(s.dir, s.Port())); err != nil {
		return err
	}
	if err := s.awaitReady(ctx); err != nil {
		return errors.Join(err, s.stop())
	}
	return nil
}

// Died returns an error, with the last line of the log, if the server has stopped unasked.
func (s *Server) Died() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.running == nil {
		return nil
	}
	select {
	case <-s.running.exited:
		log := s.logTail()
		return fmt.Errorf("%s has stopped, and its log ends: %s", s.spec.Name, log[strings.LastIndexByte(log, '\n')+1:])
	default:
		return nil
	}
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
	if s.ports != nil {
		s.ports.Release()
	}
	if s.janitor != nil {
		s.janitor.dismiss()
	}
	return errors.Join(err, os.RemoveAll(s.dir))
}

func (s *Server) stop() error {
	p := s.running
	if p == nil {
		return nil
	}
	s.running = nil
	// Frozen processes get the signal first, so that they do no more work when they wake.
	signalAll(s.frozen, s.spec.Crash)
	s.thaw()
	return p.quit(s.spec.Crash)
}

func (s *Server) create(ctx context.Context) (err error) {
	if s.user, err = serverUser(s.spec.User); err != nil {
		return err
	}
	if err := s.makeDir(); err != nil {
		return fmt.Errorf("making a directory for %s: %w", s.spec.Name, err)
	}
	if s.spec.Install != nil {
		if err := s.runToEnd(ctx, s.spec.Install(s.dir)...); err != nil {
			return fmt.Errorf("making the data of %s: %w", s.spec.Name, err)
		}
	}
	s.ports, err = ports.Reserve()
	return err
}

func (s *Server) makeDir() error {
	root, err := tempRoot(s.user)
	if err != nil {
		return err
	}
	if s.dir, err = os.MkdirTemp(root, "pcnode-"+strings.ToLower(s.spec.Name)+"-"); err != nil {
		return err
	}
	if s.janitor, err = startJanitor(s.dir, s.spec.Crash); err != nil {
		return err
	}
	for name, text := range s.spec.Files {
		if err := s.WriteFile(name, text); err != nil {
			return err
		}
	}
	if s.user == nil {
		return nil
	}
	return os.Chown(s.dir, int(s.user.Uid), int(s.user.Gid))
}

// runToEnd runs a command while the server is down, and waits for it.
func (s *Server) runToEnd(ctx context.Context, command ...string) error {
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	p, err := s.run(command)
	if err != nil {
		return err
	}
	select {
	case <-ctx.Done():
		return errors.Join(ctx.Err(), p.quit(s.spec.Crash))
	case <-p.exited:
	}
	if p.err != nil {
		return fmt.Errorf("%w\n%s", p.err, s.logTail())
	}
	return nil
}

// run starts one of the server's programs, with a fresh log.
func (s *Server) run(command []string) (*process, error) {
	log, err := os.CreateTemp(s.dir, "log-")
	if err != nil {
		return nil, err
	}
	defer log.Close()
	// The server's user owns the directory, and may have put a symbolic link at this name.
	// A rename replaces the link, where opening the name would follow it.
	if err := os.Rename(log.Name(), filepath.Join(s.dir, LogFile)); err != nil {
		return nil, err
	}
	cmd := exec.Command(command[0], command[1:]...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = s.dir, log, log
	cmd.Env = append(os.Environ(), "LC_ALL=C", "TMPDIR="+s.dir)
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: s.user, Setpgid: true}
	return s.janitor.start(cmd)
}

func (s *Server) awaitReady(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	for !s.spec.Ready(s.dir, s.running.pid) {
		select {
		case <-s.running.exited:
			return fmt.Errorf("%s stopped while starting:\n%s", s.spec.Name, s.logTail())
		case <-ctx.Done():
			return fmt.Errorf("waiting for %s: %w\n%s", s.spec.Name, ctx.Err(), s.logTail())
		case <-time.After(readyPoll):
		}
	}
	return nil
}

func (s *Server) logTail() string {
	text, err := os.ReadFile(filepath.Join(s.dir, LogFile))
	if err != nil {
		return err.Error()
	}
	return strings.TrimSpace(string(text[max(0, len(text)-logTailBytes):]))
}
