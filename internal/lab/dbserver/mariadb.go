package dbserver

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"syscall"

	"github.com/paxoscommit/paxoscommit/internal/lab/ports"
)

// ErrNoMariaDB means that this machine has no MariaDB server programs.
var ErrNoMariaDB = errors.New("the MariaDB server is not installed (apt-get install mariadb-server, or brew install mariadb)")

// FindMariaDB returns the paths of mariadb-install-db and mariadbd.
func FindMariaDB() (installer, server string, err error) {
	installer, installerErr := exec.LookPath("mariadb-install-db")
	// An ordinary user's PATH lacks the directories of servers.
	for _, name := range []string{"mariadbd", "/usr/sbin/mariadbd", "/usr/libexec/mariadbd"} {
		if server, err := exec.LookPath(name); err == nil && installerErr == nil {
			return installer, server, nil
		}
	}
	return "", "", ErrNoMariaDB
}

// A MariaDB is a MariaDB server. It is safe for concurrent use.
type MariaDB struct {
	*Server
	password string
}

// mariaDBSetup runs at every start. It is not logged, since each server of a pair runs its own.
const mariaDBSetup = `SET sql_log_bin = 0;
CREATE DATABASE IF NOT EXISTS app CHARACTER SET utf8mb4;
CREATE USER IF NOT EXISTS admin IDENTIFIED BY '%s';
GRANT ALL ON *.* TO admin WITH GRANT OPTION;
`

// StartMariaDB creates a server and waits until it accepts connections. The options are
// mariadbd's own, such as --log-bin. The server outlives ctx.
func StartMariaDB(ctx context.Context, options ...string) (*MariaDB, error) {
	installer, server, err := FindMariaDB()
	if err != nil {
		return nil, err
	}
	common := func(program, dir string) []string {
		return []string{program, "--no-defaults", "--datadir=" + filepath.Join(dir, "data"), "--skip-name-resolve",
			"--innodb-log-file-size=16M", "--innodb-buffer-pool-size=32M", "--aria-pagecache-buffer-size=4M", "--key-buffer-size=1M"}
	}
	password := rand.Text()
	s, err := Start(ctx, Spec{
		Name:    "MariaDB",
		User:    "mysql",
		Files:   map[string]string{"setup.sql": fmt.Sprintf(mariaDBSetup, password)},
		Install: func(dir string) []string { return append(common(installer, dir), "--skip-test-db") },
		Serve: func(dir string, port int) []string {
			// The socket's path is relative, since a long one is refused.
			return slices.Concat(common(server, dir), []string{"--bind-address=" + ports.Host, "--port=" + strconv.Itoa(port),
				"--socket=socket", "--init-file=" + filepath.Join(dir, "setup.sql"), "--max-connections=300"}, options)
		},
		Ready: func(dir string, _ int) bool {
			log, _ := os.ReadFile(filepath.Join(dir, LogFile))
			return bytes.Contains(log, []byte("ready for connections"))
		},
		Crash: syscall.SIGKILL,
	})
	if err != nil {
		return nil, err
	}
	return &MariaDB{s, password}, nil
}

// URL returns an administrator's URL for the database app. It holds the password.
func (s *MariaDB) URL() string { return fmt.Sprintf("mysql://admin:%s@%s/app", s.password, s.Addr()) }
