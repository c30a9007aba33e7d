package main

import (
	"os"

	"github.com/urfave/cli/v2"

	"github.com/paxoscommit/paxoscommit/internal/lab/demo"
)

func demoCommand() *cli.Command {
	return &cli.Command{
		Name:  "demo",
		Usage: "kill a coordinator in mid-commit, and watch the cluster finish its work",
		Description: `Starts three nodes and two built-in resources on loopback, in a temporary
directory, and removes them all at the end. It needs nothing else installed.
Then it deals the same kill to plain two-phase commit, whose locks stay held.

Example:
  pcnode demo`,
		Flags:  []cli.Flag{jsonFlag()},
		Action: runDemo,
	}
}

func runDemo(c *cli.Context) error {
	binary, err := os.Executable()
	if err != nil {
		return err
	}
	story := c.App.Writer
	if c.Bool("json") {
		story = c.App.ErrWriter
	}
	report, err := demo.Run(c.Context, binary, story)
	if err == nil && c.Bool("json") {
		return printJSON(c.App.Writer, report)
	}
	return err
}
