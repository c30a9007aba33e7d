package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/lab/proc"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
)

// A transcript is what a command printed, and its exit code.
type transcript struct {
	code           int
	stdout, stderr string
}

// expect fails unless the command exited with code and printed each phrase.
func (r transcript) expect(t *testing.T, code int, phrases ...string) transcript {
	t.Helper()
	if r.code != code {
		t.Fatalf("exit code %d, want %d\nstdout: %s\nstderr: %s", r.code, code, r.stdout, r.stderr)
	}
	for _, phrase := range phrases {
		if !strings.Contains(r.stdout+r.stderr, phrase) {
			t.Errorf("%q is missing\nstdout: %s\nstderr: %s", phrase, r.stdout, r.stderr)
		}
	}
	if strings.Contains(r.stdout+r.stderr, "hunter2") {
		t.Errorf("a password was printed\nstdout: %s\nstderr: %s", r.stdout, r.stderr)
	}
	return r
}

// decode fails unless stdout is exactly one JSON document.
func (r transcript) decode(t *testing.T, into any) {
	t.Helper()
	if err := json.Unmarshal([]byte(r.stdout), into); err != nil {
		t.Fatalf("%v in %q", err, r.stdout)
	}
}

// inProcess calls run. Parallel tests must not, since urfave/cli has global state.
func inProcess(t *testing.T, args ...string) transcript {
	var stdout, stderr bytes.Buffer
	code := run(pcnodetest.Context(t), args, &stdout, &stderr)
	return transcript{code, stdout.String(), stderr.String()}
}

type sharedBuffer struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (b *sharedBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *sharedBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}

// A child is a real pcnode process.
type child struct {
	*proc.Process
	stdout, stderr sharedBuffer
}

func spawn(t *testing.T, args ...string) *child {
	t.Helper()
	c := new(child)
	var err error
	c.Process, err = proc.Start(proc.Spec{
		Binary: pcnodetest.Binary(t), Args: args, Env: []string{pcnodetest.RaceEnv}, Output: &c.stdout, Stderr: &c.stderr,
	})
	noError(t, err)
	t.Cleanup(func() {
		if t.Failed() && !c.Exited() {
			t.Logf("pcnode is still running, and has printed:\n%s", c.stderr.String())
		}
		c.Kill()
	})
	return c
}

func (c *child) finish(t *testing.T) transcript {
	t.Helper()
	pcnodetest.Eventually(t, "the command exits", c.Exited)
	r := transcript{stdout: c.stdout.String(), stderr: c.stderr.String()}
	if exit := (*exec.ExitError)(nil); errors.As(c.Wait(), &exit) {
		r.code = exit.ExitCode()
	}
	return r
}

func pcnode(t *testing.T, args ...string) transcript {
	t.Helper()
	return spawn(t, args...).finish(t)
}

func noError(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func writeTemp(t *testing.T, name, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	noError(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

func TestWrongUsage(t *testing.T) {
	t.Chdir(t.TempDir())
	t.Setenv("PCNODE_CONFIG", "")
	inProcess(t, "init", "--dir", "d", "--resource", "a=postgres://u:hunter2@127.0.0.1:1/a", "--resource", "k=kv://:hunter2@127.0.0.1:1",
		"--resource", "e=env:PCNODE_TEST_UNSET").expect(t, 0, "PCNODE_TEST_UNSET is not set")
	noError(t, os.WriteFile("latin.sql", []byte("SELECT 1;\nSELECT 'caf\xe9'"), 0o600))
	noError(t, os.WriteFile("own.sql", []byte("SELECT 1;\r\nCOMMIT;\r\n"), 0o600))
	const execute = "exec --config d/client.toml "
	for line, want := range map[string]string{
		"":                                   "a command is needed: ",
		"stats --wait 1s":                    `the nearest valid one is "status"`,
		"help stats":                         "stats",
		"status --confg x":                   "unknown option --confg; the nearest valid one is --config",
		"status":                             "give --config or set PCNODE_CONFIG",
		"status extra":                       "no arguments",
		"status --wait 5":                    `invalid value "5" for --wait`,
		"status --config d":                  "such as d/client.toml",
		"status --config none.toml":          "pcnode init",
		"status --config d/token":            "d/token:1: not valid TOML",
		"init --dir d":                       "already exists",
		"init --nodes 4":                     "odd number",
		"init --hosts a,b,c --nodes 5":       "one host each",
		"init --resource a=db://u:hunter2@h": "supported schemes are postgres://",
		"init --resource kv://:hunter2@h?a=": "is not NAME=URL",
		"init --resource a=env:":             "name of an environment variable",
		"dev --dir d --nodes 5":              "--nodes disagrees with the cluster in d, which has a node count of 3",
		"dev --dir d --base-port 9":          "the base port 7400",
		"dev --dir d --resource a=env:A":     "another value for a",
		"dev --dir d --nodes 3":              "PCNODE_TEST_UNSET is not set",
		execute:                              "at least one NAME=SQL",
		execute + "a=x --timeout":            "needs an argument: --timeout",
		execute + "a=x --timeout 0":          "must be positive",
		execute + "SELECT":                   "argument 1 is not NAME=SQL",
		execute + "a=x z=x":                  `unknown resource "z"; the resources in d/client.toml are a, k, e`,
		execute + "a=x a=":                   "argument 2 (a) holds no SQL",
		execute + "a='caf\xe9'":              "argument 1 (a) is not UTF-8",
		execute + "a=@none.sql":              "none.sql: no such file",
		execute + "a=@latin.sql":             "latin.sql, line 2: this line is not UTF-8",
		execute + "a=x a=@own.sql":           "own.sql, line 2: remove COMMIT",
		execute + "k=x":                      "does not run SQL",
		execute + "e=x":                      "PCNODE_TEST_UNSET is not set",
	} {
		t.Run(line, func(t *testing.T) {
			if r := inProcess(t, strings.Fields(line)...).expect(t, exitUsage, want); r.stdout != "" {
				t.Errorf("stdout: %s", r.stdout)
			}
			var failure struct{ Error string }
			inProcess(t, strings.Fields("--json "+line)...).expect(t, exitUsage).decode(t, &failure)
			if failure.Error == "" {
				t.Error("the JSON has no error")
			}
		})
	}
	inProcess(t, "serve", "--config", "d/client.toml").expect(t, exitUsage, "pcnode serve --config d/n1.toml")
	inProcess(t, "serve", "--config", "d/n1.toml").expect(t, exitUsage, "d/n1.toml:", "PCNODE_TEST_UNSET is not set")
	inProcess(t, "serve", "--log-format", "xml").expect(t, exitUsage, "text or json")
	inProcess(t, "serve", "--log-level", "loud").expect(t, exitUsage, "debug, info, warn or error")
	inProcess(t, "kv", "--dir", "k").expect(t, exitUsage, "--listen is needed")
	if entries, _ := os.ReadDir("."); len(entries) != 3 {
		t.Errorf("wrong usage left files behind: %v", entries)
	}
}

func TestHelpHasExamples(t *testing.T) {
	inProcess(t, "--help").expect(t, 0, "Example", "Exit codes")
	for _, command := range commands() {
		for _, args := range [][]string{{"help", command.Name}, {command.Name, "a=b", "-h"}} {
			if r := inProcess(t, args...).expect(t, 0, "Example", "pcnode "+command.Name); r.stderr != "" {
				t.Errorf("%v: stderr: %s", args, r.stderr)
			}
		}
	}
}
