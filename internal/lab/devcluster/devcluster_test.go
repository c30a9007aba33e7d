package devcluster

import (
	"context"
	"errors"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/lab/ports"
	"github.com/paxoscommit/paxoscommit/internal/lab/proc"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestOnlyAVariableThatNodesCannotShareIsRefused(t *testing.T) {
	t.Setenv("PCNODE_RETENTION", "1h")
	must(t, CheckEnvironment())
	t.Setenv("PCNODE_DATA_DIR", t.TempDir())
	if err := CheckEnvironment(); err == nil || !strings.Contains(err.Error(), "PCNODE_DATA_DIR") {
		t.Errorf("got %v", err)
	}
}

func TestSQLResources(t *testing.T) {
	client := &config.File{Resources: []config.Resource{{Name: "n", Value: "null://"}, {Name: "a", Value: "postgres://u@127.0.0.1:1/a"}}}
	if got := SQLResources(client); !slices.Equal(got, []string{"a"}) {
		t.Errorf("got %v", got)
	}
}

func TestWatchReportsExitsUntilNoNodeIsLeft(t *testing.T) {
	binary, dir := pcnodetest.Binary(t), t.TempDir()
	ctx := pcnodetest.Context(t)
	block, err := ports.Reserve()
	must(t, err)
	defer block.Release()
	must(t, config.Init(dir, config.Spec{Nodes: 1, BasePort: block.Base}))
	client, err := config.Load(filepath.Join(dir, config.ClientFile))
	must(t, err)
	must(t, CheckStartable(ctx, client))

	c, err := Open(Options{Binary: binary, Dir: dir, LogFormat: "text", LogLevel: "info", Console: proc.NewConsole(t.Output())})
	must(t, err)
	defer c.Close()
	must(t, c.Start(ctx))
	if err := CheckStartable(ctx, client); !errors.Is(err, ErrRunning) {
		t.Errorf("with a node up, CheckStartable returned %v", err)
	}

	var exits []Exit
	report := func(e Exit) { exits = append(exits, e) }
	cancelled, cancel := context.WithCancel(ctx)
	cancel()
	must(t, c.Watch(cancelled, report))

	must(t, syscall.Kill(c.Pid(0), syscall.SIGKILL))
	if err := c.Watch(ctx, report); err == nil {
		t.Error("Watch did not fail with no node left")
	}
	if len(exits) != 1 || exits[0].Name != "n1" || exits[0].Config != config.NodeFile(dir, "n1") || exits[0].Err == nil {
		t.Errorf("the exits are %+v", exits)
	}
}
