package dbserver

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
)

func TestFindPrefersTheNewestServer(t *testing.T) {
	root := t.TempDir()
	patterns := []string{filepath.Join(root, "*", "bin")}
	if _, err := findIn(newestFirst(patterns)); !errors.Is(err, ErrNoPostgres) {
		t.Fatalf("with nothing installed: %v", err)
	}
	for version, programs := range map[string][]string{
		"9.6": {"initdb", "postgres"},
		"15":  {"initdb", "postgres"},
		"17":  {"initdb", "psql"},
	} {
		dir := filepath.Join(root, version, "bin")
		err := os.MkdirAll(dir, 0o700)
		for _, program := range programs {
			err = errors.Join(err, os.WriteFile(filepath.Join(dir, program), nil, 0o700))
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	if got, err := findIn(newestFirst(patterns)); got != filepath.Join(root, "15", "bin") {
		t.Fatalf("found %q, %v; want version 15", got, err)
	}
}
