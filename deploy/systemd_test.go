package deploy

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/lab/ports"
	"github.com/paxoscommit/paxoscommit/internal/lab/proc"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
)

// unitBelow returns the unit with its paths moved below root.
func unitBelow(t *testing.T, root string) string {
	return strings.NewReplacer("/usr/local/bin/pcnode", pcnodetest.Binary(t), "/etc/", root+"/etc/", "/var/", root+"/var/").
		Replace(readFile(t, "pcnode.service"))
}

func TestSystemdAcceptsTheUnit(t *testing.T) {
	t.Parallel()
	if runtime.GOOS != "linux" {
		t.Skip("systemd is Linux's")
	}
	_, err := exec.LookPath("systemd-analyze")
	testenv.Require(t, err)
	path := filepath.Join(t.TempDir(), "pcnode.service")
	writeFile(t, path, unitBelow(t, filepath.Dir(path)))
	// An unknown key is only a warning, which names the unit.
	if output, err := exec.Command("systemd-analyze", "verify", path).CombinedOutput(); err != nil || strings.Contains(string(output), "pcnode.service") {
		t.Errorf("%v: %s", err, output)
	}
}

func TestTheUnitsCommandRunsANode(t *testing.T) {
	t.Parallel()
	root, binary := t.TempDir(), pcnodetest.Binary(t)
	block, err := ports.Reserve()
	noError(t, err)
	defer block.Release()
	etc := filepath.Join(root, "etc/pcnode")
	shell{}.run(t, binary, "init", "--dir", etc, "--nodes", "1", "--tls", "--base-port", fmt.Sprint(block.Base))
	noError(t, os.Symlink("n1.toml", filepath.Join(etc, "node.toml")))

	unit := map[string][]string{}
	for line := range strings.Lines(unitBelow(t, root)) {
		key, value, _ := strings.Cut(strings.TrimSpace(line), "=")
		unit[key] = append(unit[key], value)
	}
	command, env := strings.Fields(unit["ExecStart"][0]), append([]string{pcnodetest.RaceEnv}, unit["Environment"]...)
	node, err := proc.Start(proc.Spec{Binary: command[0], Args: command[1:], Env: env, Output: t.Output()})
	noError(t, err)
	defer node.Kill()
	shell{env: env}.run(t, binary, "status", "--wait", pcnodetest.Timeout.String())
	noError(t, node.Stop(pcnodetest.Timeout))
	if stores, _ := filepath.Glob(filepath.Join(root, "var/lib", unit["StateDirectory"][0], "*/MANIFEST")); len(stores) != 1 {
		t.Error("the store is not in the one directory that the unit may write")
	}
}
