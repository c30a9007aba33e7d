package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/lab/localcluster"
	"github.com/paxoscommit/paxoscommit/internal/lab/proc"
	"github.com/paxoscommit/paxoscommit/internal/ops/status"
	"github.com/paxoscommit/paxoscommit/internal/resource"
)

const devStartTimeout = time.Minute

func devCommand() *cli.Command {
	return &cli.Command{
		Name:  "dev",
		Usage: "run a whole cluster on this machine until Ctrl-C",
		Description: `Runs init unless the directory holds a cluster, and then each node as a child
process. Kill one to see the others go on.

Example:
  pcnode dev --resource a=postgres://localhost/a --resource b=postgres://localhost/b`,
		Flags:  append(initFlags(), logFlags()...),
		Action: runDev,
	}
}

func runDev(c *cli.Context) (err error) {
	if _, err := newLogger(c); err != nil {
		return err
	}
	for _, key := range config.OwnKeys {
		if variable := config.Variable(key); os.Getenv(variable) != "" {
			return configError(fmt.Errorf("%s would hold for every node; unset it", variable))
		}
	}
	client, err := devConfig(c)
	if err != nil {
		return err
	}
	if err := checkStartable(c.Context, client); err != nil {
		return err
	}
	binary, err := os.Executable()
	if err != nil {
		return err
	}
	console := proc.NewConsole(c.App.ErrWriter)
	cluster, err := localcluster.Attach(localcluster.Options{
		Binary:    binary,
		Dir:       c.String("dir"),
		ServeArgs: []string{"--log-format", c.String("log-format"), "--log-level", c.String("log-level")},
		Output:    func(name string) io.Writer { return console.Prefixed(name + " | ") },
	})
	if err != nil {
		return configError(err)
	}
	defer func() { err = errors.Join(err, cluster.Close()) }()

	starting, cancel := context.WithTimeout(c.Context, devStartTimeout)
	defer cancel()
	if err := cluster.Start(starting); err != nil && c.Err() == nil {
		hint := "The node's log above says why. If a port is taken, start afresh with another --dir and --base-port."
		return &exitError{exitFailed, fmt.Errorf("the cluster did not start: %w", err), hint}
	}
	if c.Err() == nil {
		err = printReady(c, client, cluster)
	}
	if err != nil {
		return err
	}
	return watchNodes(c.Context, cluster, console)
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

// checkStartable finds what would make every child fail alike.
func checkStartable(ctx context.Context, client *config.File) error {
	resources, err := resource.OpenAll(client.Resources)
	if err != nil {
		return configError(err)
	}
	resource.CloseAll(resources)
	if status.Ask(ctx, client).Up() > 0 {
		hint := "See which: pcnode status --config " + shellWord(client.Path)
		return &exitError{exitFailed, errors.New("nodes of this cluster are already running"), hint}
	}
	return nil
}

func printReady(c *cli.Context, client *config.File, cluster *localcluster.Cluster) error {
	files := filesOf(c.String("dir"), client)
	for i := range files.Nodes {
		files.Nodes[i].Pid = cluster.Node(i).Pid()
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
	for _, r := range client.Resources {
		if db, err := resource.OpenConfigured(r, resource.OpenSQL); err == nil {
			db.Close()
			scripts += " " + r.Name + "='SELECT 1'"
		}
	}
	if scripts != "" {
		text += fmt.Sprintf("  pcnode exec --config %s%s\n", shellWord(files.Client), scripts)
	}
	_, err := io.WriteString(c.App.Writer, text)
	return err
}

// watchNodes reports each node that exits, until ctx ends or none is left.
func watchNodes(ctx context.Context, cluster *localcluster.Cluster, log io.Writer) error {
	exited := make(chan int, cluster.Len())
	for i := range cluster.Len() {
		go func() {
			<-cluster.Node(i).Done()
			exited <- i
		}()
	}
	for range cluster.Len() {
		select {
		case <-ctx.Done():
			return nil
		case i := <-exited:
			how := "stopped"
			if err := cluster.Node(i).Wait(); err != nil {
				how = fmt.Sprintf("has gone (%v)", err)
			}
			fmt.Fprintf(log, "%s %s. To bring it back: pcnode serve --config %s\n", cluster.Entry(i).Name, how, shellWord(cluster.NodeConfig(i)))
		}
	}
	return errors.New("every node has exited")
}
