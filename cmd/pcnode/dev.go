package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/urfave/cli/v2"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/base/wait"
	"github.com/paxoscommit/paxoscommit/internal/lab/devcluster"
	"github.com/paxoscommit/paxoscommit/internal/lab/proc"
	"github.com/paxoscommit/paxoscommit/internal/ops/status"
)

func devCommand() *cli.Command {
	return &cli.Command{
		Name:  "dev",
		Usage: "run a whole cluster on this machine until Ctrl-C",
		Description: `Runs init unless the directory holds a cluster, and then each node as a child
process. Kill one to see the others go on. SIGHUP is passed on to each.

Example:
  pcnode dev --resource a=postgres://localhost/a --resource b=postgres://localhost/b`,
		Flags:  append(initFlags(), logFlags()...),
		Action: runDev,
	}
}

func runDev(c *cli.Context) (err error) {
	// SIGHUP is also how a terminal says that it has closed. Under nohup that means nothing.
	onTerminal := hasTerminal() && !signal.Ignored(syscall.SIGHUP)
	hangups := catchHangups()
	if _, err := newLogger(c); err != nil {
		return err
	}
	if err := devcluster.CheckEnvironment(); err != nil {
		return configError(err)
	}
	client, err := devConfig(c)
	if err != nil {
		return err
	}
	switch err := devcluster.CheckStartable(c.Context, client); {
	case errors.Is(err, devcluster.ErrRunning):
		return &exitError{exitFailed, err, "See which: pcnode status --config " + shellWord(client.Path)}
	case err != nil:
		return configError(err)
	}
	binary, err := os.Executable()
	if err != nil {
		return err
	}
	console := proc.NewConsole(c.App.ErrWriter)
	cluster, err := devcluster.Open(devcluster.Options{
		Binary: binary, Dir: c.String("dir"), LogFormat: c.String("log-format"), LogLevel: c.String("log-level"), Console: console,
	})
	if err != nil {
		return configError(err)
	}
	defer func() { err = errors.Join(err, cluster.Close()) }()

	// Ctrl-C during the start is no failure: it stops the cluster, as it would later.
	if err := startCluster(c.Context, cluster, client); err != nil && c.Err() == nil {
		return err
	}
	if c.Err() == nil {
		if err := printReady(c, client, cluster); err != nil {
			return err
		}
	}
	ctx, stop := context.WithCancel(c.Context)
	defer stop()
	go func() {
		defer stop()
		for {
			select {
			case <-ctx.Done():
				return
			case <-hangups:
			}
			if onTerminal && !hasTerminal() {
				return
			}
			cluster.Reload()
		}
	}()
	return cluster.Watch(ctx, func(exit devcluster.Exit) { printExit(console, exit) })
}

// startCluster starts the nodes, and stops waiting for them if their files keep them apart.
func startCluster(ctx context.Context, cluster *devcluster.Cluster, client *config.File) error {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	mistake := make(chan error, 1)
	go func() { mistake <- watchForMistake(ctx, client, stop) }()
	err := cluster.Start(ctx)
	stop()
	switch mistake := <-mistake; {
	case err == nil:
		return nil
	case mistake != nil && errors.Is(err, context.Canceled):
		return &exitError{exitFailed, mistake, "Correct the files in " + shellWord(filepath.Dir(client.Path)) + ", or start afresh with another --dir."}
	default:
		return &exitError{exitFailed, err, "The node's log above says why. If a port is taken, start afresh with another --dir and --base-port."}
	}
}

// watchForMistake calls stop, and says how each node is, if the files keep any node out of reach.
func watchForMistake(ctx context.Context, client *config.File, stop func()) error {
	for wait.Sleep(ctx, status.MistakeGrace) == nil {
		// The report would also count a database's settings, which keep no node from starting.
		survey := status.SurveyNodes(ctx, client, client.Nodes)
		report := survey.Report(client)
		if survey.Misconfigured() || slices.ContainsFunc(report.Nodes, func(n status.Node) bool { return n.Misconfigured }) {
			stop()
			text := "the cluster did not start:"
			for _, n := range report.Nodes {
				text += "\n  " + n.Name + "  " + n.State()
			}
			return errors.New(text)
		}
	}
	return nil
}

// hasTerminal reports whether the process has a controlling terminal that is still open.
func hasTerminal() bool {
	terminal, err := os.Open("/dev/tty")
	return err == nil && terminal.Close() == nil
}

// devConfig returns the client's file of the cluster in --dir, which it makes if need be.
func devConfig(c *cli.Context) (*config.File, error) {
	spec, err := specFromFlags(c)
	if err != nil {
		return nil, err
	}
	path := filepath.Join(c.String("dir"), config.ClientFile)
	if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
		return initCluster(c, spec)
	}
	client, err := config.Load(path)
	if err != nil {
		return nil, configError(err)
	}
	if flag, actual := disagreement(c, spec, client.Spec()); flag != "" {
		err := fmt.Errorf("--%s disagrees with the cluster in %s, which has %s", flag, c.String("dir"), actual)
		return nil, &exitError{exitUsage, err, "Leave the option out, edit the cluster's files, or choose another --dir."}
	}
	return client, nil
}

// disagreement returns a flag that was given and differs, and what is there instead.
func disagreement(c *cli.Context, given, actual config.Spec) (flag, instead string) {
	switch {
	case c.IsSet("nodes") && given.Nodes != actual.Nodes:
		return "nodes", fmt.Sprintf("a node count of %d", actual.Nodes)
	case c.IsSet("base-port") && given.BasePort != actual.BasePort:
		return "base-port", fmt.Sprintf("the base port %d", actual.BasePort)
	case given.TLS && !actual.TLS:
		return "tls", "no TLS"
	case given.CA != nil && !actual.TLS:
		return "ca-cert", "no TLS"
	case given.Plaintext && actual.TLS:
		return "plaintext", "TLS"
	case c.IsSet("hosts") && !slices.Equal(given.Hosts, actual.Hosts):
		return "hosts", "the hosts " + strings.Join(actual.Hosts, ",")
	}
	for _, r := range given.Resources {
		i := slices.IndexFunc(actual.Resources, func(a config.Resource) bool { return a.Name == r.Name })
		if i < 0 {
			return "resource", "no resource " + r.Name
		}
		if actual.Resources[i].Value != r.Value {
			return "resource", "another value for " + r.Name
		}
	}
	return "", ""
}

func printReady(c *cli.Context, client *config.File, cluster *devcluster.Cluster) error {
	files := filesOf(c.String("dir"), client)
	for i := range files.Nodes {
		files.Nodes[i].Pid = cluster.Pid(i)
	}
	if c.Bool("json") {
		return printJSON(c.App.Writer, files)
	}
	text := "The cluster is ready. Ctrl-C stops it.\n"
	for _, n := range files.Nodes {
		text += fmt.Sprintf("  %s is process %d\n", n.Name, n.Pid)
	}
	if page := client.URL(client.Nodes[0]); page != "" {
		text += fmt.Sprintf("Its status page is %s/ and takes the token in %s\n", page, client.TokenFile)
	}
	text += fmt.Sprintf("In another terminal:\n  pcnode status --config %s\n", shellWord(files.Client))
	scripts := ""
	for _, name := range devcluster.SQLResources(client) {
		scripts += " " + name + "='SELECT 1'"
	}
	if scripts != "" {
		text += fmt.Sprintf("  pcnode exec --config %s%s\n", shellWord(files.Client), scripts)
	}
	_, err := io.WriteString(c.App.Writer, text)
	return err
}

func printExit(w io.Writer, exit devcluster.Exit) {
	how := "stopped"
	if exit.Err != nil {
		how = fmt.Sprintf("has gone (%v)", exit.Err)
	}
	fmt.Fprintf(w, "%s %s. To bring it back: pcnode serve --config %s\n", exit.Name, how, shellWord(exit.Config))
}
