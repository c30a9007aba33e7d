package pgserver

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"syscall"
)

// ErrNotInstalled means that this machine has no PostgreSQL server programs.
var ErrNotInstalled = errors.New("the PostgreSQL server is not installed (apt-get install postgresql, or brew install postgresql)")

// Package managers keep the server's programs off the PATH.
var installDirs = []string{
	"/usr/lib/postgresql/*/bin",
	"/usr/pgsql-*/bin",
	"/opt/homebrew/opt/postgresql*/bin",
	"/usr/local/opt/postgresql*/bin",
}

// Find returns the directory that holds initdb and postgres: the one on the
// PATH, or else the newest that a package manager installed.
func Find() (binDir string, err error) {
	return findIn(append(filepath.SplitList(os.Getenv("PATH")), newestFirst(installDirs)...))
}

func findIn(dirs []string) (string, error) {
	for _, dir := range dirs {
		if filepath.IsAbs(dir) && hasProgram(dir, "initdb") && hasProgram(dir, "postgres") {
			return dir, nil
		}
	}
	return "", ErrNotInstalled
}

func hasProgram(dir, name string) bool {
	_, err := exec.LookPath(filepath.Join(dir, name))
	return err == nil
}

func newestFirst(patterns []string) []string {
	var dirs []string
	for _, pattern := range patterns {
		matches, _ := filepath.Glob(pattern) // fails only for a malformed pattern
		dirs = append(dirs, matches...)
	}
	slices.SortStableFunc(dirs, func(a, b string) int { return cmp.Compare(majorVersion(b), majorVersion(a)) })
	return dirs
}

var digits = regexp.MustCompile(`\d+`)

func majorVersion(binDir string) int {
	major, _ := strconv.Atoi(digits.FindString(filepath.Base(filepath.Dir(binDir))))
	return major
}

// serverUser returns whom to run as, since PostgreSQL refuses root. Nil means
// the current user.
func serverUser() (*syscall.Credential, error) {
	if os.Geteuid() != 0 {
		return nil, nil
	}
	u, err := user.Lookup("postgres")
	if err != nil {
		u, err = user.Lookup("nobody")
	}
	if err != nil {
		return nil, fmt.Errorf("PostgreSQL does not run as root, and there is no user postgres or nobody: %w", err)
	}
	// Signed, because nobody is -2 on macOS.
	uid, uidErr := strconv.Atoi(u.Uid)
	gid, gidErr := strconv.Atoi(u.Gid)
	if err := errors.Join(uidErr, gidErr); err != nil {
		return nil, fmt.Errorf("user %s: %w", u.Username, err)
	}
	return &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}, nil
}

// tempRoot returns the directory for temporary files, or /tmp if that one is
// private to root and the server runs as somebody else.
func tempRoot(as *syscall.Credential) (string, error) {
	root, err := filepath.Abs(os.TempDir())
	if err != nil || as == nil {
		return root, err
	}
	for dir := root; dir != "/"; dir = filepath.Dir(dir) {
		if info, err := os.Stat(dir); err == nil && info.Mode()&0o001 == 0 {
			return "/tmp", nil
		}
	}
	return root, nil
}
