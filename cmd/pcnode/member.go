package main

import (
	"errors"
	"fmt"
	"strings"
	"text/tabwriter"

	"github.com/urfave/cli/v2"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/ops/status"
	"github.com/paxoscommit/paxoscommit/wire"
)

func memberCommand() *cli.Command {
	return &cli.Command{
		Name:  "member",
		Usage: "list, add, remove or replace nodes while the cluster runs",
		Description: `A change needs a majority of the present nodes, and updates the files beside
admin.toml. If it is interrupted, run it again.

Example:
  pcnode member list --config cluster/admin.toml
  pcnode member add n4 n5 --config cluster/admin.toml`,
		Subcommands: []*cli.Command{{
			Name:  "list",
			Usage: "show the members, and whether the last change has ended",
			Description: `Example:
  pcnode member list --config cluster/admin.toml`,
			Flags:  []cli.Flag{configFlag("the cluster's admin.toml or client.toml `FILE`"), jsonFlag()},
			Action: runMemberList,
		}, {
			Name:      "add",
			Usage:     "make further nodes members",
			ArgsUsage: "NAME...",
			Description: `Writes the file of each node that has none, says what to start, and waits for it.

Example:
  pcnode member add n4 n5 --config cluster/admin.toml --host db4 --host db5`,
			Flags:  append(changeFlags(), newNodeFlags()...),
			Action: func(c *cli.Context) error { return runChange(c, c.Args().Slice(), nil) },
		}, {
			Name:      "remove",
			Usage:     "end the membership of nodes",
			ArgsUsage: "NAME...",
			Description: `Keep the nodes running, if they are, until the command says that they can stop.

Example:
  pcnode member remove n4 n5 --config cluster/admin.toml`,
			Flags:  changeFlags(),
			Action: func(c *cli.Context) error { return runChange(c, nil, c.Args().Slice()) },
		}, {
			Name:      "replace",
			Usage:     "put a new node, or a new store, in a member's place",
			ArgsUsage: "OLD [NEW]",
			Description: `With one name, it takes up that node's new store: start the node first, with an
empty store and --join. With two, NEW joins as with add, and OLD leaves in the same step.

Example:
  pcnode member replace n3 --config cluster/admin.toml
  pcnode member replace n3 n4 --config cluster/admin.toml --host db4`,
			Flags: append(changeFlags(), newNodeFlags()...),
			Action: func(c *cli.Context) error {
				names := c.Args().Slice()
				if len(names) < 1 || len(names) > 2 {
					return usageErrorf(c, "name the node to replace, and at most one to take its place")
				}
				return runChange(c, names[len(names)-1:], names[:1])
			},
		}},
	}
}

func runMemberList(c *cli.Context) error {
	f, err := loadConfig(c, config.AdminFile)
	if err != nil {
		return err
	}
	r := status.Ask(c.Context, f)
	if r.Epoch == 0 {
		text := "no node answers, so the membership is not known:"
		for _, n := range r.Nodes {
			text += fmt.Sprintf("\n  %s  %s", n.Name, n.Reason)
		}
		return &exitError{exitFailed, errors.New(text), startHint(f, r)}
	}
	if c.Bool("json") {
		return printJSON(c.App.Writer, struct {
			Epoch     wire.Epoch         `json:"epoch"`
			Changing  bool               `json:"changing"`
			Nodes     []status.Node      `json:"nodes"`
			Outsiders []status.NonMember `json:"outsiders,omitempty"`
		}{r.Epoch, r.Changing, r.Nodes, r.Outsiders})
	}
	w := tabwriter.NewWriter(c.App.Writer, 0, 0, 2, ' ', 0)
	fmt.Fprintln(w, "NODE\tADDRESS\tSTORE\tSTATE")
	for _, n := range r.Nodes {
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\n", n.Name, n.Address, n.Store, n.State())
	}
	printOutsiders(w, r)
	note := changeNote(r)
	if r.Epoch > 1 && !r.Changing {
		note = "; its change has ended"
	}
	fmt.Fprintf(w, "\nEpoch %d%s.\n", r.Epoch, note)
	return w.Flush()
}

func printOutsiders(w *tabwriter.Writer, r status.Report) {
	for _, o := range r.Outsiders {
		fmt.Fprintf(w, "%s\t%s\t\tnot a member: %s\n", o.Name, o.Address, o.State)
	}
}

func memberNames(nodes []status.Node) string {
	var names []string
	for _, n := range nodes {
		names = append(names, n.Name)
	}
	return strings.Join(names, ", ")
}
