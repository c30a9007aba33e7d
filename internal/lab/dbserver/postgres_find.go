package dbserver

import (
	"cmp"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
)

// ErrNoPostgres means that this machine has no PostgreSQL server programs.
var ErrNoPostgres = errors.New("the PostgreSQL server is not installed (apt-get install postgresql, or brew install postgresql)")

// Package managers keep the server's programs off the PATH.
var postgresDirs = []string{
	"/usr/lib/postgresql/*/bin",
	"/usr/pgsql-*/bin",
	"/opt/homebrew/opt/postgresql*/bin",
	"/usr/local/opt/postgresql*/bin",
}

// FindPostgres returns the directory that holds initdb and postgres: the one on the
// PATH, or else the newest that a package manager installed.
func FindPostgres() (binDir string, err error) {
	return findIn(append(filepath.SplitList(os.Getenv("PATH")), newestFirst(postgresDirs)...))
}

func findIn(dirs []string) (string, error) {
	for _, dir := range dirs {
		if filepath.IsAbs(dir) && hasProgram(dir, "initdb") && hasProgram(dir, "postgres") {
			return dir, nil
		}
	}
	return "", ErrNoPostgres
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

// PostgresProgram returns the path of another of PostgreSQL's programs. A directory
// on the PATH may hold links to only some of them.
func PostgresProgram(binDir, name string) string {
	if server, err := filepath.EvalSymlinks(filepath.Join(binDir, "postgres")); err == nil && !hasProgram(binDir, name) {
		return filepath.Join(filepath.Dir(server), name)
	}
	return filepath.Join(binDir, name)
}
