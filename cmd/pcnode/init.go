package main

import (
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/base/textutil"
	"github.com/paxoscommit/paxoscommit/internal/resource"
)

func initCommand() *cli.Command {
	return &cli.Command{
		Name:  "init",
		Usage: "write a new cluster's configuration and credentials",
		Description: `Writes n1.toml, n2.toml ... for the nodes, client.toml for applications,
admin.toml for operators, and the credentials, all for their owner only.
Node i serves HTTP on the base port + i, the protocol on + 10 + i and gossip on + 20 + i.
With --hosts beyond loopback it also makes a CA and certificates, and all traffic uses TLS.

Example:
  pcnode init --dir cluster --resource orders=postgres://localhost/orders --resource billing=env:BILLING_URL`,
		Flags: append(initFlags(),
			&cli.BoolFlag{Name: "same-ports", Usage: "give every node the first one's ports; each needs a host of its own", DisableDefaultText: true}),
		Action: runInit,
	}
}

func initFlags() []cli.Flag {
	return append([]cli.Flag{
		&cli.StringFlag{Name: "dir", Value: defaultDir, Usage: "the `DIRECTORY` of the cluster's files"},
		&cli.IntFlag{Name: "nodes", Value: 3, Base: 10, Usage: "the `NUMBER` of nodes: 1, 3, 5 or 7"},
		&cli.IntFlag{Name: "base-port", Value: config.DefaultBasePort, Base: 10, Usage: "the `PORT` that the nodes' ports count from"},
		&cli.StringSliceFlag{Name: "hosts", Usage: "each node's host, as `HOST,HOST,...` (default: loopback)"},
		&cli.StringSliceFlag{Name: "resource", KeepSpace: true, Usage: "a resource, as `NAME=URL`, NAME=env:VARIABLE or NAME=file:PATH"},
		&cli.BoolFlag{Name: "tls", Usage: "use TLS on loopback too", DisableDefaultText: true},
		&cli.BoolFlag{Name: "plaintext", Usage: "use no TLS between hosts", DisableDefaultText: true},
		jsonFlag(),
	}, authorityFlags()...)
}

func authorityFlags() []cli.Flag {
	return []cli.Flag{
		&cli.StringFlag{Name: "ca-cert", Usage: "issue certificates from your own CA, whose certificate is in this PEM `FILE`", TakesFile: true},
		&cli.StringFlag{Name: "ca-key", Usage: "the PEM `FILE` of that CA's private key, which is not copied", TakesFile: true},
	}
}

// authorityFromFlags reads authorityFlags, and returns nil if they are not given.
func authorityFromFlags(c *cli.Context) (*credential.Authority, error) {
	cert, key := c.String("ca-cert"), c.String("ca-key")
	if cert == "" && key == "" {
		return nil, nil
	}
	if cert == "" || key == "" {
		return nil, usageErrorf(c, "--ca-cert and --ca-key go together")
	}
	ca, err := credential.LoadAuthority(cert, key)
	if err != nil {
		return nil, configError(err)
	}
	return ca, nil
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
	spec.SamePorts = c.Bool("same-ports")
	client, err := initCluster(c, spec)
	if err != nil {
		return err
	}
	warnOfUnopenable(c, client.Resources)
	files := filesOf(c.String("dir"), client)
	if c.Bool("json") {
		return printJSON(c.App.Writer, files)
	}
	out := c.App.Writer
	fmt.Fprintf(out, "Wrote the cluster's files to %s.\n", files.Dir)
	if spec.Exposed() && spec.Secure() {
		fmt.Fprint(out, `
Copy to a node's host:    its .toml and .pem, ca.pem, token, admin.key and node.key
Copy to an application's: client.toml, client.pem, ca.pem and token
`)
	}
	fmt.Fprint(out, "\nStart each node:\n")
	for _, n := range files.Nodes {
		fmt.Fprintf(out, "  pcnode serve --config %s\n", shellWord(n.Config))
	}
	if !spec.Exposed() {
		fmt.Fprintf(out, "or all of them at once:\n  pcnode dev --dir %s\n", shellWord(files.Dir))
	}
	_, err = fmt.Fprintf(out, "Then:\n  pcnode status --config %s\n", shellWord(files.Client))
	return err
}

// warnOfUnopenable names the variables and files that are missing here, and that the nodes' hosts may have.
func warnOfUnopenable(c *cli.Context, resources []config.Resource) {
	for _, r := range resources {
		if opened, err := resource.OpenConfigured(r, resource.Open); err != nil {
			warnf(c, "%v; nodes and `pcnode exec` will need it", err)
		} else {
			opened.Close()
		}
	}
}

// specFromFlags reads initFlags. It checks the resources, and leaves the rest to Spec.Check.
func specFromFlags(c *cli.Context) (config.Spec, error) {
	spec := config.Spec{Nodes: c.Int("nodes"), BasePort: c.Int("base-port"), TLS: c.Bool("tls"), Plaintext: c.Bool("plaintext")}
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
	if spec.CA, err = authorityFromFlags(c); err != nil {
		return spec, err
	}
	if spec.Resources, err = resourcesFromFlags(c); err != nil {
		return spec, err
	}
	for _, r := range spec.Resources {
		if err := checkIndirect(r.In(c.String("dir"))); err != nil {
			return spec, usageErrorf(c, "%w", err)
		}
	}
	return spec, nil
}

// checkIndirect checks the URL behind env: or file:, if it can be read on this machine.
func checkIndirect(r config.Resource) error {
	if !r.Indirect() {
		return nil
	}
	url, err := r.URL()
	file, _ := errors.AsType[*textutil.FileError](err)
	if errors.Is(err, config.ErrNotOneURL) || (file != nil && file.Line > 0) {
		return err
	}
	if err == nil {
		if err := resource.Check(r.Name, url); err != nil {
			return r.Wrap(err)
		}
	}
	return nil
}

// resourcesFromFlags reads --resource.
func resourcesFromFlags(c *cli.Context) ([]config.Resource, error) {
	var resources []config.Resource
	for i, arg := range c.StringSlice("resource") {
		name, value, found := strings.Cut(arg, "=")
		r := config.Resource{Name: name, Value: value}
		// Without a name, the first = is that of a parameter or a keyword.
		keywords := strings.Contains(value, " ") && textutil.Scheme(arg) != "" && textutil.Scheme(strings.TrimSpace(value)) == ""
		if !found || textutil.Scheme(name) != "" || (keywords && !r.Indirect()) {
			return nil, usageErrorf(c, "--resource number %d is not NAME=URL, such as orders=postgres://localhost/orders", i+1)
		}
		if err := config.CheckName(name); err != nil {
			return nil, usageErrorf(c, "--resource number %d: %w", i+1, err)
		}
		if err := resource.Check(name, strings.TrimSpace(value)); err != nil && !r.Indirect() {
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
	if spec.Exposed() && spec.Plaintext {
		warnf(c, "traffic between hosts is not encrypted: whoever can tap it can read the token and alter votes")
	}
	if len(spec.Resources) == 0 {
		warnf(c, "no --resource was given; before the first transaction, add each under [resources] in every .toml file")
	}
	return config.Load(filepath.Join(dir, config.ClientFile))
}
