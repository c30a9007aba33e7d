package main

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/ops/member"
)

func changeFlags() []cli.Flag {
	return []cli.Flag{
		configFlag("the cluster's admin.toml `FILE`"),
		&cli.DurationFlag{Name: "wait", Value: 2 * time.Minute, Usage: "the `DURATION` to wait at each step, such as for a new node to start"},
		reasonFlag(),
		jsonFlag(),
	}
}

func newNodeFlags() []cli.Flag {
	return append([]cli.Flag{
		&cli.StringSliceFlag{Name: "host", Usage: "the `HOST` for a new node's file; give it once, or once for each node"},
		&cli.IntFlag{Name: "base-port", Base: 10, Usage: "the `PORT` from which a new node's file takes free ones", DefaultText: "the cluster's"},
		&cli.StringFlag{Name: "address", Usage: "the `HOST:PORT` of a new node whose file is on another machine"},
		&cli.StringFlag{Name: "gossip", Usage: "that node's gossip `HOST:PORT`"},
		&cli.StringFlag{Name: "http", Usage: "that node's HTTP `HOST:PORT`"},
	}, authorityFlags()...)
}

func changeOptions(c *cli.Context, request member.Request) (opts member.Options, err error) {
	opts = member.Options{
		Request: request, Reason: c.String("reason"), Wait: c.Duration("wait"), Hosts: c.StringSlice("host"), BasePort: c.Int("base-port"),
		Elsewhere: config.Node{Address: c.String("address"), Gossip: c.String("gossip"), HTTP: c.String("http")},
		Tell:      func(text string) { fmt.Fprintln(c.App.ErrWriter, text) },
		Start:     func(n config.Node, path string, files []string) { printHowToStart(c.App.ErrWriter, n, path, files) },
	}
	if err := request.Check(); err != nil {
		return opts, usageErrorf(c, "%w", err)
	}
	switch {
	case opts.Wait <= 0:
		return opts, usageErrorf(c, "--wait must be positive")
	case len(opts.Hosts) > 1 && len(opts.Hosts) != len(request.Add):
		return opts, usageErrorf(c, "give --host once, or once for each new node")
	case opts.Elsewhere == config.Node{}:
	case len(request.Add) != 1 || len(opts.Hosts) > 0 || opts.BasePort != 0:
		return opts, usageErrorf(c, "--address, --gossip and --http describe one node, and exclude --host and --base-port")
	default:
		opts.Elsewhere.Name = request.Add[0]
		if err := opts.Elsewhere.Check(); err != nil {
			return opts, usageErrorf(c, "--%w", err)
		}
	}
	opts.CA, err = authorityFromFlags(c)
	return opts, err
}

func printHowToStart(w io.Writer, n config.Node, path string, files []string) {
	if path == "" {
		fmt.Fprintf(w, "Start %s at %s, with an empty store: pcnode serve --join --config ITS_FILE\n", n.Name, n.Address)
		return
	}
	if !credential.Loopback(n.Address) {
		fmt.Fprintf(w, "Copy these to the host of %s: %s\n", n.Name, strings.Join(files, " "))
	}
	fmt.Fprintf(w, "Start %s, with an empty store: pcnode serve --join --config %s\n", n.Name, shellWord(path))
}

func runChange(c *cli.Context, add, remove []string) error {
	opts, err := changeOptions(c, member.Request{Add: add, Remove: remove})
	if err != nil {
		return err
	}
	admin, err := loadConfig(c, config.AdminFile)
	if err != nil {
		return err
	}
	if err := requireAdminKey(admin); err != nil {
		return err
	}
	result, err := member.Change(c.Context, admin, opts)
	switch {
	case errors.Is(err, member.ErrLost):
		return &exitError{exitFailed, err, "If the change is still wanted with those members, run this command again."}
	case errors.Is(err, member.ErrUnknown):
		return &exitError{exitUnknown, err, "Keep every node running, and run this command again."}
	case errors.Is(err, member.ErrUnfinished):
		return &exitError{exitFailed, err, "Keep every node running, and run this command again."}
	case err != nil:
		return &exitError{exitFailed, err, "This command has not changed the membership."}
	}
	if n := len(result.Nodes); n%2 == 0 {
		warnf(c, "%d nodes is an even number, which survives no more failures than %d", n, n-1)
	}
	if c.Bool("json") {
		return printJSON(c.App.Writer, result)
	}
	return printChange(c.App.Writer, result)
}

func printChange(w io.Writer, r member.Result) error {
	text := "The change has ended."
	if !r.Changed {
		text = "The membership was already as asked."
	}
	text += fmt.Sprintf(" The members in epoch %d are %s.\n", r.Epoch, memberNames(r.Nodes))
	if len(r.Removed) > 0 {
		text += fmt.Sprintf("These can now be stopped, and their stores deleted: %s.\n", strings.Join(r.Removed, ", "))
	}
	if len(r.Files) > 0 {
		text += "Copy these updated files to the hosts that use them; nothing needs a restart:\n  " + strings.Join(r.Files, "\n  ") + "\n"
	} else {
		text += "The files in this directory list the members. Copy them to any host whose files do not.\n"
	}
	_, err := io.WriteString(w, text)
	return err
}
