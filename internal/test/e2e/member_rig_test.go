package e2e

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/lab/localcluster"
	"github.com/paxoscommit/paxoscommit/internal/ops/member"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
)

func newKVRig(t *testing.T, nodes int, tls bool) *rig {
	return newRigWith(t, localcluster.Options{Nodes: nodes, TLS: tls, KV: []string{"a", "b"}})
}

// A command is a running pcnode.
type command struct {
	t      testing.TB
	cmd    *exec.Cmd
	stdout bytes.Buffer
	stderr string // a path, so that it can be read meanwhile
}

func (r *rig) spawn(configPath, line string) *command {
	r.t.Helper()
	stderr, err := os.CreateTemp(r.t.TempDir(), "")
	must(r.t, err)
	defer stderr.Close()
	c := &command{t: r.t, stderr: stderr.Name()}
	c.cmd = exec.CommandContext(r.ctx(), pcnodetest.Binary(r.t), append(strings.Fields(line), "--config", configPath)...)
	c.cmd.Env, c.cmd.Stdout, c.cmd.Stderr = append(os.Environ(), pcnodetest.RaceEnv), &c.stdout, stderr
	must(r.t, c.cmd.Start())
	return c
}

func (r *rig) operate(line string) *command { return r.spawn(r.AdminConfig(), line) }

func (c *command) said() string {
	text, _ := os.ReadFile(c.stderr)
	return string(text)
}

func (c *command) says(text string) *command {
	c.t.Helper()
	pcnodetest.Eventually(c.t, "the command says "+text, func() bool { return strings.Contains(c.said(), text) })
	return c
}

func (c *command) wait() (code int) {
	_ = c.cmd.Wait() // the code says it
	return c.cmd.ProcessState.ExitCode()
}

func (c *command) kill() {
	_ = c.cmd.Process.Kill() // it may have ended
	c.wait()
}

func (c *command) exits(code int, texts ...string) *command {
	c.t.Helper()
	got := c.wait()
	output := c.said() + c.stdout.String()
	if got != code || slices.ContainsFunc(texts, func(text string) bool { return !strings.Contains(output, text) }) {
		c.t.Fatalf("%q exited with %d, want %d and %q:\n%s", c.cmd.Args[1:], got, code, texts, output)
	}
	return c
}

// reaches checks the JSON of a change that must succeed.
func (c *command) reaches(epoch int, members string) (result member.Result) {
	c.t.Helper()
	must(c.t, json.Unmarshal(c.exits(0).stdout.Bytes(), &result))
	var names []string
	for _, n := range result.Nodes {
		names = append(names, n.Name)
	}
	if slices.Sort(names); int(result.Epoch) != epoch || strings.Join(names, " ") != members {
		c.t.Fatalf("%q gave %+v, want %s in epoch %d", c.cmd.Args[1:], result, members, epoch)
	}
	return result
}

// join starts a node as soon as the command asks for it, and returns its number.
func (r *rig) join(c *command, name string) int {
	r.t.Helper()
	c.says("Start " + name)
	i, err := r.Adopt(name)
	must(r.t, err)
	return i
}

// copyOf puts a copy of one of the cluster's files where no change will update it.
func (r *rig) copyOf(path string) string {
	f, err := config.Load(path)
	must(r.t, err)
	path = filepath.Join(r.t.TempDir(), filepath.Base(path))
	must(r.t, f.Save(path))
	return path
}

// A load is transfers through one client, of which none may fail.
type load struct {
	r         *rig
	committed atomic.Int64
	stop      func()
}

func (r *rig) startLoad() *load {
	l, c, t := &load{r: r}, r.client(r.ClientConfig()), r.t
	var stopped atomic.Bool
	var workers sync.WaitGroup
	for i := range 4 {
		workers.Go(func() {
			for ; !stopped.Load(); time.Sleep(5 * time.Millisecond) { // leaves the nodes some of the processor
				err := c.Run(context.Background(), func(ctx context.Context, tx *client.Tx) error {
					return r.ledgers.Move(ctx, tx, fmt.Sprint("load", i), 1)
				})
				if err != nil {
					t.Errorf("a transfer failed at %s: %v", time.Now().Format(time.StampMilli), err)
					return
				}
				l.committed.Add(1)
			}
		})
	}
	l.stop = func() {
		stopped.Store(true)
		workers.Wait()
	}
	t.Cleanup(l.stop)
	l.goesOn()
	return l
}

func (l *load) goesOn() {
	l.r.t.Helper()
	before := l.committed.Load()
	pcnodetest.Eventually(l.r.t, "transfers commit", func() bool { return l.committed.Load() > before+20 || l.r.t.Failed() })
	if l.r.t.Failed() {
		l.r.t.FailNow()
	}
}

// end checks that the resources hold exactly the transfers that were reported.
func (l *load) end() {
	l.r.t.Helper()
	l.goesOn()
	l.stop()
	l.r.holds("load", l.committed.Load())
	l.r.t.Logf("%d transfers committed", l.committed.Load())
}

// holds waits until nothing is prepared, and checks what was moved between some accounts.
func (r *rig) holds(prefix string, moved int64) {
	r.t.Helper()
	pcnodetest.Eventually(r.t, "nothing is prepared or in doubt", func() bool {
		prepared, err := r.ledgers.Prepared(r.ctx())
		return err == nil && len(prepared) == 0 && r.Status(r.ctx()).InDoubt == 0
	})
	sums, err := r.ledgers.Sums(r.ctx(), prefix)
	if must(r.t, err); !slices.Equal(sums, []int64{-moved, moved}) {
		r.t.Fatalf("the accounts %q hold %v, want %d moved", prefix, sums, moved)
	}
}
