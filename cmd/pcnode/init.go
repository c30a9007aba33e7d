package main

import (
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/paxoscommit/paxoscommit/internal/config"
	"github.com/paxoscommit/paxoscommit/internal/resource"
)

func initCommand() *cli.Command {
	return &cli.Command{
		Name:  "init",
		Usage: "write a new cluster's configuration and credentials",
		Description: `Writes n1.toml, n2.toml ... for the nodes, client.toml for applications,
admin.toml for operators, and the credentials, all for their owner only.
Node i serves HTTP on the base port + i, the protocol on + 10 + i and gossip on + 20 + i.

Example:
  pcnode init --dir cluster --resource orders=postgres://localhost/orders --resource billing=env:BILLING_URL`,
		Flags:  initFlags(),
		Action: runInit,
	}
}

func initFlags() []cli.Flag {
	return []cli.Flag{
		&cli.StringFlag{Name: "dir", Value: defaultDir, Usage: "the `DIRECTORY` of the cluster's files"},
		&cli.IntFlag{Name: "nodes", Value: 3, Base: 10, Usage: "the `NUMBER` of nodes: 1, 3, 5 or 7"},
		&cli.IntFlag{Name: "base-port", Value: config.DefaultBasePort, Base: 10, Usage: "the `PORT` that the nodes' ports count from"},
		&cli.StringSliceFlag{Name: "hosts", Usage: "each node's host, as `HOST,HOST,...` (default: loopback)"},
		&cli.StringSliceFlag{Name: "resource", KeepSpace: true, Usage: "a resource, as `NAME=URL`, NAME=env:VARIABLE or NAME=file:PATH"},
		jsonFlag(),
	}
}

// clusterFiles is the JSON of init and dev.
type clusterFiles struct {
	Dir    string     `json:"dir"`
	Client string     `json:"client_config"`
	Admin  string     `json:"admin_config"`
	Nodes  []nodeFile `json:"nodes"`
}

type nodeFile struct {
	Name   string `json:"name"`
	Config string `json:"config"`
	Pid    int    `json:"pid,omitempty"`
}

func filesOf(dir string, client *config.File) clusterFiles {
	files := clusterFiles{Dir: dir, Client: client.Path, Admin: filepath.Join(dir, config.AdminFile)}
	for _, n := range client.Nodes {
		files.Nodes = append(files.Nodes, nodeFile{Name: n.Name, Config: config.NodeFile(dir, n.Name)})
	}
	return files
}

func runInit(c *cli.Context) error {
	spec, err := specFromFlags(c)
	if err != nil {
		return err
	}
	client, err := initCluster(c, spec)
	if err != nil {
		return err
	}
	for _, r := range client.Resources {
		if _, err := r.URL(); err != nil {
			warnf(c, "%v; nodes and `pcnode exec` will need it", err)
		}
	}
	files := filesOf(c.String("dir"), client)
	if c.Bool("json") {
		return printJSON(c.App.Writer, files)
	}
	out := c.App.Writer
	fmt.Fprintf(out, "Wrote the cluster's files to %s.\n\nStart each node:\n", files.Dir)
	for _, n := range files.Nodes {
		fmt.Fprintf(out, "  pcnode serve --config %s\n", shellWord(n.Config))
	}
	if !spec.Exposed() {
		fmt.Fprintf(out, "or all of them at once:\n  pcnode dev --dir %s\n", shellWord(files.Dir))
	}
	_, err = fmt.Fprintf(out, "Then:\n  pcnode status --config %s\n", shellWord(files.Client))
	return err
}

// specFromFlags reads initFlags. It checks only the resources' schemes.
func specFromFlags(c *cli.Context) (config.Spec, error) {
	spec := config.Spec{Nodes: c.Int("nodes"), BasePort: c.Int("base-port")}
	if c.String("dir") == "" {
		return spec, usageErrorf(c, "--dir is empty")
	}
	for _, list := range c.StringSlice("hosts") {
		for host := range strings.SplitSeq(list, ",") {
			spec.Hosts = append(spec.Hosts, strings.Trim(host, " []"))
		}
	}
	if len(spec.Hosts) > 0 && !c.IsSet("nodes") {
		spec.Nodes = len(spec.Hosts)
	}
	var err error
	spec.Resources, err = resourcesFromFlags(c)
	return spec, err
}

// resourcesFromFlags reads --resource.
func resourcesFromFlags(c *cli.Context) ([]config.Resource, error) {
	var resources []config.Resource
	for i, arg := range c.StringSlice("resource") {
		name, value, found := strings.Cut(arg, "=")
		if !found || strings.Contains(name, "://") {
			return nil, usageErrorf(c, "--resource number %d is not NAME=URL, such as orders=postgres://localhost/orders", i+1)
		}
		if err := config.CheckName(name); err != nil {
			return nil, usageErrorf(c, "--resource number %d: %w", i+1, err)
		}
		r := config.Resource{Name: name, Value: value}
		if err := resource.Check(strings.TrimSpace(value)); err != nil && !r.Indirect() {
			return nil, usageErrorf(c, "%w", r.Wrap(err))
		}
		resources = append(resources, r)
	}
	return resources, nil
}

// initCluster writes the files, and returns the client's.
func initCluster(c *cli.Context, spec config.Spec) (*config.File, error) {
	if err := spec.Check(); err != nil {
		return nil, usageErrorf(c, "%w", err)
	}
	dir := c.String("dir")
	if err := config.Init(dir, spec); errors.Is(err, config.ErrExists) {
		hint := fmt.Sprintf("Choose another --dir, or run the cluster that is there: pcnode dev --dir %s", shellWord(dir))
		return nil, &exitError{exitUsage, err, hint}
	} else if err != nil {
		return nil, err
	}
	if spec.Exposed() {
		warnf(c, "traffic between hosts is authenticated but not encrypted; keep it on a network that you trust")
	}
	if len(spec.Resources) == 0 {
		warnf(c, "no --resource was given; before the first transaction, add each under [resources] in every .toml file")
	}
	return config.Load(filepath.Join(dir, config.ClientFile))
}
