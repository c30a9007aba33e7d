package main

import (
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
)

func TestVersion(t *testing.T) {
	for _, ask := range []string{"version", "--version"} {
		var got map[string]any
		inProcess(t, ask, "--json").expect(t, 0).decode(t, &got)
		name, _ := got["version"].(string)
		if name == "" || got["protocol"] != 2.0 || got["oldest_protocol"] != 1.0 || got["store_format"] != 2.0 ||
			got["go"] != runtime.Version() || got["platform"] != runtime.GOOS+"/"+runtime.GOARCH {
			t.Errorf("%s: %v", ask, got)
		}
		inProcess(t, ask).expect(t, 0, "pcnode "+name+"\n", "protocol 2 (oldest 1)", "store format 2")
	}
	inProcess(t, "status", "--version").expect(t, exitUsage, "unknown option --version")
}

func TestLongGoInstallNamesTheCommit(t *testing.T) {
	testenv.RequireLong(t)
	head, err := exec.Command("git", "rev-parse", "HEAD").Output()
	testenv.Require(t, err)
	dir := t.TempDir()
	install := exec.Command("go", "install", ".")
	// This is Go's default, which a machine's own GOFLAGS may have changed.
	install.Env = append(install.Environ(), "GOBIN="+dir, "GOFLAGS=-buildvcs=auto")
	if out, err := install.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	out, err := exec.Command(filepath.Join(dir, "pcnode"), "version").Output()
	if err != nil || !strings.Contains(string(out), "\ncommit "+strings.TrimSpace(string(head))) {
		t.Errorf("got %s and %v, want the commit %s", out, err, head)
	}
}
