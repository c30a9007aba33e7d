package main

import "github.com/urfave/cli/v2"

func chaosCommand() *cli.Command {
	return &cli.Command{
		Name:        "chaos",
		Usage:       "try to break a cluster",
		Description: "Example:\n  pcnode chaos sim",
		Subcommands: []*cli.Command{chaosSimCommand()},
	}
}
