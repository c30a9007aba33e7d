package main

import (
	"errors"
	"fmt"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/ops/rotation"
)

func rotateCommand() *cli.Command {
	return &cli.Command{
		Name:      "rotate",
		Usage:     "replace a credential while the cluster runs",
		ArgsUsage: "token|admin-key|node-key|certificates|ca",
		Description: `Changes the files beside admin.toml step by step, and after each step waits until
nodes and connected applications have taken it up. If they are on other hosts, copy
the files that each step names. Run again, it goes on where it stopped.
A replaced certificate stays valid until the CA is rotated.

Example:
  pcnode rotate token --config cluster/admin.toml`,
		Flags: append([]cli.Flag{
			configFlag("the cluster's admin.toml `FILE`"),
			&cli.DurationFlag{Name: "wait", Value: 30 * time.Second, Usage: "the `DURATION` to wait for others after each step"},
			&cli.DurationFlag{Name: "grace", Value: 5 * time.Second, Usage: "the `DURATION` that HTTP callers get to take up a new key or CA"},
			&cli.BoolFlag{Name: "force", Usage: "go on after --wait, which shuts out whoever is behind", DisableDefaultText: true},
			&cli.BoolFlag{Name: "step", Usage: "take one step, and stop", DisableDefaultText: true},
			reasonFlag(),
			jsonFlag(),
		}, authorityFlags()...),
		Action: runRotate,
	}
}

func runRotate(c *cli.Context) error {
	if c.NArg() != 1 {
		return usageErrorf(c, "name one of %s", c.Command.ArgsUsage)
	}
	admin, err := loadConfig(c, config.AdminFile)
	if err != nil {
		return err
	}
	opts := rotation.Options{
		Subject: rotation.Subject(c.Args().First()), Wait: c.Duration("wait"), Grace: c.Duration("grace"), Force: c.Bool("force"),
		OneStep: c.Bool("step"), Reason: c.String("reason"), Tell: func(text string) { fmt.Fprintln(c.App.ErrWriter, text) },
	}
	if opts.CA, err = authorityFromFlags(c); err != nil {
		return err
	}
	r, err := rotation.Begin(admin, opts)
	if err != nil {
		return configError(err)
	}
	defer r.Close()
	switch progress, err := r.Run(c.Context); {
	case errors.Is(err, rotation.ErrBehind):
		return &exitError{exitFailed, err, "Start the nodes that are down, copy the changed files to the hosts that use them, and run this command again."}
	case err != nil:
		return &exitError{exitFailed, err, "Run this command again to go on."}
	case c.Bool("json"):
		return printJSON(c.App.Writer, progress)
	case !progress.Finished:
		_, err := fmt.Fprintln(c.App.Writer, "Copy the changed files to the hosts that use them, and run this command again.")
		return err
	default:
		_, err := fmt.Fprintf(c.App.Writer, "Rotated the %s.\n", opts.Subject)
		return err
	}
}
