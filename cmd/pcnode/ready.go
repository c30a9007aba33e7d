package main

import (
	"fmt"

	"github.com/urfave/cli/v2"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/ops/status"
)

func readyCommand() *cli.Command {
	return &cli.Command{
		Name:  "ready",
		Usage: "ask one node whether it is in touch with a majority",
		Description: `Exits with 0 if the node's /readyz answers 200, else with 1. It finds the node as
serve does, from its file and the environment, so it can be a container's health check.

Example:
  pcnode ready --config cluster/n1.toml`,
		Flags:  []cli.Flag{configFlag("the node's `FILE`"), jsonFlag()},
		Action: runReady,
	}
}

func runReady(c *cli.Context) error {
	f, err := loadConfigWith(c, "n1.toml", config.LoadToServe)
	if err != nil {
		return err
	}
	self, ok := f.Node(f.Name)
	if !ok {
		return usageErrorf(c, "%s is not a node's file; `pcnode status` asks the whole cluster", f.Path)
	}
	if err := status.Ready(c.Context, f, self); err != nil {
		return &exitError{exitFailed, fmt.Errorf("%s is not ready: %w", f.Name, err), "To see why: pcnode doctor --config " + shellWord(f.Path)}
	}
	if c.Bool("json") {
		return printJSON(c.App.Writer, map[string]any{"name": f.Name, "ready": true})
	}
	_, err = fmt.Fprintf(c.App.Writer, "%s is ready.\n", f.Name)
	return err
}
