package main

import (
	"fmt"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/lab/ports"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
)

// deadAddress returns a port of the test's own, on which nothing listens.
func deadAddress(t *testing.T) string {
	block, err := ports.Reserve()
	noError(t, err)
	t.Cleanup(block.Release)
	return block.Address(1)
}

// In these tests it is expect that looks for the password.

func TestABadURLShowsNoPassword(t *testing.T) {
	dead, dir := deadAddress(t), t.TempDir()
	t.Chdir(dir)
	inProcess(t, "init", "--dir", "d", "--nodes", "1", "--base-port", freeBasePort(t), "--resource", "a=env:A").expect(t, 0)
	for _, scheme := range []string{"postgres", "mysql", "kv", "http"} {
		for _, form := range []string{
			"%s://u:hunter2%%zz@%s/d", "%s://u:hunter2@%sx/d", "%s://%s/hunter2@%[2]s/d", "%s://%s?hunter2@%[2]s/d", "%s://%s#hunter2@%[2]s/d",
			"%s:/u:hunter2@%s/d", "%sx://u:hunter2@%s/d", "%s://u:hunter2@[%s/d", "%s://u:hunter2@%s/d\nhunter2", "%.0shost=%s password=hunter2",
		} {
			url := fmt.Sprintf(form, scheme, dead)
			t.Run(strings.ReplaceAll(url, dead, "HOST"), func(t *testing.T) {
				t.Setenv("A", url)
				inProcess(t, "serve", "--config", "d/n1.toml").expect(t, exitUsage, "resource a")
				inProcess(t, "dev", "--dir", "d").expect(t, exitUsage, "resource a")
				inProcess(t, "exec", "--json", "--config", "d/client.toml", "a=SELECT 1").expect(t, exitUsage, "resource a")
			})
		}
	}
}

func TestAMisplacedURLShowsNoPassword(t *testing.T) {
	t.Chdir(t.TempDir())
	inProcess(t, "init", "--dir", "d", "--nodes", "1", "--base-port", freeBasePort(t)).expect(t, 0)
	dead := deadAddress(t)
	for _, url := range []string{"postgres://u:hunter2@" + dead + "/d?sslmode=disable", "postgres://" + dead + "/d?password=hunter2",
		"u:hunter2@tcp(" + dead + ")/d?tls=true", "password=hunter2", "jdbc:mysql://" + dead + "/d?password=hunter2"} {
		for _, line := range []string{
			"URL", "help URL", "init URL", "init --resource URL", "init --resource a URL", "init --resource:a=URL", "init --nodes URL", "init --hosts URL",
			"init --ca-cert URL --ca-key URL", "init --tls=URL", "dev --log-level URL", "serve --config URL", "status --wait URL", "status -URL",
			"exec --config d/client.toml URL", "exec --config d/client.toml URL=SELECT", "exec --config d/client.toml a=@URL",
			"rotate --config d/admin.toml URL",
		} {
			t.Run(line, func(t *testing.T) {
				inProcess(t, strings.Fields(strings.ReplaceAll(line, "URL", url)+" --json")...).expect(t, exitUsage)
			})
		}
	}
}

func TestAnUnreachableResourceShowsNoPassword(t *testing.T) {
	t.Parallel()
	dead, dir := deadAddress(t), t.TempDir()
	args := []string{"dev", "--dir", dir, "--nodes", "1", "--base-port", freeBasePort(t), "--log-level", "debug"}
	urls := map[string]string{
		"pg": "postgres://u:hunter2@%s/d", "query": "postgres://u@%s/d?password=hunter2&sslpassword=hunter2",
		"dsn": "u:hunter2@tcp(%s)/d", "jdbc": "jdbc:postgresql://%s/d?user=u&password=hunter2",
		"my": "mysql://u:hunter2@%s/d", "kv": "kv://:hunter2@%s", "hook": "http://:hunter2hunter2hunter2hunter2hunter2@%s/x",
	}
	for name, form := range urls {
		args = append(args, "--resource", name+"="+fmt.Sprintf(form, dead))
	}
	dev, client := spawn(t, args...), filepath.Join(dir, "client.toml")
	pcnodetest.Eventually(t, "the node has logged every resource", func() bool {
		for name := range urls {
			if !strings.Contains(dev.stderr.String(), "resource="+name) {
				return dev.Exited()
			}
		}
		return true
	})
	pcnode(t, "status", "--config", client, "--wait", "1m").expect(t, 0, "unreachable")
	pcnode(t, "status", "--config", client, "--json").expect(t, 0, "hook")
	for _, name := range []string{"pg", "query", "my", "dsn", "jdbc"} {
		pcnode(t, "exec", "--config", client, "--json", name+"=SELECT 1").expect(t, exitFailed, "refused")
	}
	dev.Signal(syscall.SIGTERM)
	dev.finish(t).expect(t, 0, "refused")
}
