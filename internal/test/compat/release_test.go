package compat

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
)

// releases lists the commit of every release, the oldest first. Add each new one here.
var releases = []string{
	"3ebc47d77e1d4ff896f3afa206c38e419092555f",
}

const module = "github.com/paxoscommit/paxoscommit"

var (
	// root is the top of the working tree.
	root string
	// scratch holds what the tests share: the releases' sources, and programs.
	scratch string
)

func TestMain(m *testing.M) {
	if err := runTests(m); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func runTests(m *testing.M) (err error) {
	// The environment may describe a real node, whose store and name are not ours to use.
	for _, entry := range os.Environ() {
		if name, _, _ := strings.Cut(entry, "="); config.Overrides(name) {
			os.Unsetenv(name)
		}
	}
	dir, err := run(".", "go", "list", "-m", "-f", "{{.Dir}}")
	if err != nil {
		return err
	}
	root = strings.TrimSpace(dir)
	if scratch, err = os.MkdirTemp("", "pcnode-compat-"); err != nil {
		return err
	}
	m.Run()
	return errors.Join(stopServers(), os.RemoveAll(scratch))
}

// run returns a program's output. Go compiles under it as `make build` does. With -trimpath
// the build cache ignores where the sources are, so a release is compiled only on the first run.
func run(dir, program string, args ...string) (string, error) {
	var stderr bytes.Buffer
	cmd := exec.Command(program, args...)
	cmd.Dir, cmd.Stderr = dir, &stderr
	cmd.Env = append(cmd.Environ(), "CGO_ENABLED=0", "GOWORK=off", "GOFLAGS="+os.Getenv("GOFLAGS")+" -trimpath -buildvcs=false")
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s %s: %w\n%s%s", program, strings.Join(args, " "), err, out, &stderr)
	}
	return string(out), nil
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// once remembers results by key, so that tests which run side by side do each job once.
func once(key string, job func(dir string) error) (dir string, err error) {
	dir = filepath.Join(scratch, key)
	result, _ := jobs.LoadOrStore(key, sync.OnceValue(func() error {
		if err := os.Mkdir(dir, 0o755); err != nil {
			return err
		}
		return job(dir)
	}))
	return dir, result.(func() error)()
}

var jobs sync.Map

// requireHistory ends the test if git does not have the commit, as testenv.Require does.
func requireHistory(t testing.TB, commit string) {
	t.Helper()
	if _, err := run(root, "git", "cat-file", "-e", commit+"^{commit}"); err != nil {
		testenv.Require(t, fmt.Errorf("git cannot find release %.7s: use a git clone, and if it is shallow run `git fetch --unshallow`", commit))
	}
}

// extract writes a commit's files into dir.
func extract(commit, dir string) error {
	archive := filepath.Join(dir, "release.tar")
	if _, err := run(root, "git", "archive", "--output", archive, commit); err != nil {
		return err
	}
	_, err := run(dir, "tar", "-xf", archive)
	return errors.Join(err, os.Remove(archive))
}

// sourceOf returns a directory that holds a release's files.
func sourceOf(t testing.TB, commit string) string {
	t.Helper()
	requireHistory(t, commit)
	dir, err := once("source-"+commit, func(dir string) error { return extract(commit, dir) })
	must(t, err)
	return dir
}

// A build is the programs of one version.
type build struct {
	name    string
	pcnode  string
	service string // testdata/service, linked with this version's SDK
}

// previousRelease returns the last release, which is the one that this build must speak with.
func previousRelease(t testing.TB) build {
	t.Helper()
	commit := releases[len(releases)-1]
	source := sourceOf(t, commit)
	bin, err := once("bin-"+commit, func(bin string) error {
		if err := os.CopyFS(filepath.Join(source, "testdata", "service"), os.DirFS("testdata/service")); err != nil {
			return err
		}
		_, err := run(source, "go", "build", "-ldflags=-s -w", "-o", bin, "./cmd/pcnode", "./testdata/service")
		return err
	})
	must(t, err)
	return build{"the release", filepath.Join(bin, "pcnode"), filepath.Join(bin, "service")}
}

func thisBuild(t testing.TB) build {
	t.Helper()
	bin, err := once("bin", func(bin string) error {
		_, err := run(".", "go", "build", "-ldflags=-s -w", "-o", bin, "./testdata/service")
		return err
	})
	must(t, err)
	return build{"this build", pcnodetest.Binary(t), filepath.Join(bin, "service")}
}
