// Package pgserver runs throwaway PostgreSQL servers, as package dbserver describes.
package pgserver

import (
	"context"
	"crypto/rand"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"

	"github.com/paxoscommit/paxoscommit/internal/dbserver"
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
	*dbserver.Server
	password string
}

// Start creates a server and waits until it accepts connections. The server
// outlives ctx.
func Start(ctx context.Context, opts Options) (*Server, error) {
	binDir, err := Find()
	if err != nil {
		return nil, err
	}
	password, settings := rand.Text(), maps.Clone(defaultSettings)
	maps.Copy(settings, opts.Settings)
	s, err := dbserver.Start(ctx, dbserver.Spec{
		Name:  "PostgreSQL",
		User:  "postgres",
		Files: map[string]string{"password": password},
		Install: func(string) []string {
			return []string{filepath.Join(binDir, "initdb"), "--pgdata=data", "--username=postgres", "--pwfile=password",
				"--auth=scram-sha-256", "--encoding=UTF8", "--locale=C", "--no-sync"}
		},
		Serve: func(_ string, port int) []string {
			command := []string{filepath.Join(binDir, "postgres")}
			for name, value := range settings {
				command = append(command, "-c", name+"="+value)
			}
			return append(command, "-D", "data", "-h", dbserver.Host, "-p", strconv.Itoa(port))
		},
		Ready: ready,
		Crash: syscall.SIGQUIT, // unlike SIGKILL it frees the shared memory
	})
	if err != nil {
		return nil, err
	}
	return &Server{s, password}, nil
}

// URL returns the superuser's URL for the database postgres. It holds the password.
func (s *Server) URL() string {
	return fmt.Sprintf("postgres://postgres:%s@%s/postgres?sslmode=disable", s.password, s.Addr())
}

func ready(dir string, pid int) bool {
	const pidLine, statusLine = 0, 7
	text, err := os.ReadFile(filepath.Join(dir, "data", "postmaster.pid"))
	lines := strings.Split(string(text), "\n")
	return err == nil && len(lines) > statusLine &&
		lines[pidLine] == strconv.Itoa(pid) && strings.TrimSpace(lines[statusLine]) == "ready"
}
