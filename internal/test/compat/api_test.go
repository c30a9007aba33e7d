package compat

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
)

func TestTheExportedAPIOnlyGrows(t *testing.T) {
	t.Parallel()
	for _, commit := range releases {
		for _, change := range incompatibleChanges(t, sourceOf(t, commit)) {
			t.Errorf("since release %.7s: %s", commit, change)
		}
	}
}

// A release that exported more than it really did must fail the check.
func TestTheAPICheckFindsWhatWasRemoved(t *testing.T) {
	t.Parallel()
	commit, source := releases[0], t.TempDir()
	requireHistory(t, commit)
	must(t, extract(commit, source))
	for path, text := range map[string]string{
		"client/planted.go":           "package client\n\nfunc (*Tx) Planted() {}\n",
		"rm/planted/planted.go":       "package planted\n",
		"internal/planted/planted.go": "package planted\n\nfunc Private() {}\n",
	} {
		path = filepath.Join(source, path)
		must(t, os.MkdirAll(filepath.Dir(path), 0o755))
		must(t, os.WriteFile(path, []byte(text), 0o644))
	}
	got := slices.DeleteFunc(incompatibleChanges(t, source), func(change string) bool {
		return !strings.Contains(strings.ToLower(change), "planted")
	})
	want := []string{"./client.(*Tx).Planted: removed", "package " + module + "/rm/planted: removed"}
	if slices.Sort(got); !slices.Equal(got, want) {
		t.Errorf("the check reports %q, want %q", got, want)
	}
}

// incompatibleChanges returns what could break a program that was written for the module
// in the given directory, if it moved to the working tree. It leaves out internal packages.
func incompatibleChanges(t *testing.T, source string) (changes []string) {
	t.Helper()
	apidiff, before := buildAPIDiff(t), filepath.Join(t.TempDir(), "api")
	_, err := run(source, apidiff, "-m", "-w", before, module)
	must(t, err)
	report, err := run(root, apidiff, "-m", "-incompatible", before, module)
	must(t, err)
	for line := range strings.Lines(report) {
		changes = append(changes, strings.TrimSpace(strings.TrimPrefix(line, "- ")))
	}
	return changes
}

// buildAPIDiff returns the program that testdata/apidiff pins.
func buildAPIDiff(t *testing.T) string {
	t.Helper()
	const pins = "testdata/apidiff"
	if _, err := run(pins, "go", "list", "-deps", "tool"); err != nil {
		testenv.Require(t, fmt.Errorf("apidiff cannot be downloaded: %s", strings.Join(strings.Fields(err.Error()), " ")))
	}
	bin, err := once("apidiff", func(bin string) error {
		_, err := run(pins, "go", "build", "-ldflags=-s -w", "-o", bin, "tool")
		return err
	})
	must(t, err)
	return filepath.Join(bin, "apidiff")
}
