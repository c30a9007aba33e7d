package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/paxoscommit/paxoscommit/chaos"
	"github.com/paxoscommit/paxoscommit/internal/base/config"
)

func chaosCommand() *cli.Command {
	return &cli.Command{
		Name:  "chaos",
		Usage: "try to break a cluster of real processes, and check that no money is lost",
		Description: `Starts a cluster and three applications that make bank transfers. It kills, freezes
and cuts them off on a schedule drawn from the seed, and wipes and replaces a node,
while the nodes forget outcomes after a second. It then heals everything, and checks
the resources against what the applications were told. Exits with 1, and keeps
the history and the logs, if it finds a violation or commits under 100 a second.

With --resource, given at least twice, the transfers go to your PostgreSQL, MariaDB
or MySQL databases. Each gets about 25 connections and 15 prepared transactions,
and one new table that is dropped afterwards. No fault is aimed at their servers.

With --failover it starts two PostgreSQL resources of its own, each with a synchronous
standby, and the applications go through PgBouncer. It also crashes the primaries,
stalls the standbys and promotes them, so 10 commits a second are enough. PostgreSQL
and PgBouncer must be installed.

Example:
  pcnode chaos --seed 1 --duration 20s
  pcnode chaos --resource a=postgres://localhost/a --resource b=env:B_URL
  pcnode chaos --failover --duration 1m
  pcnode chaos sim`,
		Flags: []cli.Flag{
			seedFlag("the seed of the faults' schedule, `N`"),
			&cli.DurationFlag{Name: "duration", Value: 20 * time.Second, Usage: "the `TIME` in which faults start"},
			&cli.IntFlag{Name: "nodes", Value: 3, Base: 10, Usage: "the `NUMBER` of nodes: 1, 3, 5 or 7"},
			&cli.StringSliceFlag{Name: "resource", KeepSpace: true, Usage: "a database, as `NAME=URL`, NAME=env:VARIABLE or NAME=file:PATH"},
			&cli.BoolFlag{Name: "webhook", Usage: "make one of the two built-in resources an HTTP service"},
			&cli.BoolFlag{Name: "failover", Usage: "run on throwaway PostgreSQL servers behind PgBouncer, and fail them over"},
			&cli.StringFlag{Name: "dir", Usage: "keep the run's files in this new `DIRECTORY`, even if it passes"},
			&cli.IntFlag{Name: "min-committed", Hidden: true, Base: 10, Usage: "the fewest commits that pass, `N`"},
			&cli.DurationFlag{Name: "settle", Hidden: true, Usage: "the `TIME` that a healed cluster has to finish"},
			jsonFlag(),
		},
		Action: runChaos,
		Subcommands: []*cli.Command{chaosSimCommand(), {
			Name:      "app",
			Hidden:    true,
			Usage:     "be one of the applications of a chaos run",
			ArgsUsage: "JOB",
			Action:    func(c *cli.Context) error { return chaos.RunApplication(c.Context, c.Args().First(), c.App.Writer) },
		}},
	}
}

func runChaos(c *cli.Context) error {
	resources, err := resourcesFromFlags(c)
	if err != nil {
		return err
	}
	opts := chaos.RunOptions{
		Seed: seedOf(c), Duration: c.Duration("duration"), Nodes: c.Int("nodes"), Resources: c.StringSlice("resource"),
		Dir: c.String("dir"), Timeline: c.App.ErrWriter, MinCommitted: c.Int("min-committed"), Settle: c.Duration("settle"),
		Webhook: c.Bool("webhook"), Failover: c.Bool("failover"),
	}
	if err := opts.Check(); err != nil {
		return usageErrorf(c, "%w", err)
	}
	if opts.Binary, err = os.Executable(); err != nil {
		return err
	}
	// A terminal or a pipe that closes must not end the process before it has
	// cleaned the user's databases.
	ctx, stop := signal.NotifyContext(c.Context, syscall.SIGHUP)
	defer stop()
	brokenPipes := make(chan os.Signal, 1)
	signal.Notify(brokenPipes, syscall.SIGPIPE)
	defer signal.Stop(brokenPipes)
	r, err := chaos.Run(ctx, opts)
	if errors.Is(err, context.Canceled) {
		err = errors.New(strings.ReplaceAll(err.Error(), context.Canceled.Error(), "interrupted"))
	}
	if err == nil || len(r.Failures) > 0 {
		err = errors.Join(err, printChaos(c, r))
	}
	if len(r.Failures) > 0 {
		err = errors.Join(fmt.Errorf("the run failed:\n  %s", strings.Join(r.Failures, "\n  ")), err)
	}
	if err == nil || r.Dir == "" {
		return err
	}
	return &exitError{exitFailed, err, fmt.Sprintf("The history and the logs are in %s\nTo run the same schedule again: %s",
		r.Dir, chaosAgain(opts, resources))}
}

func printChaos(c *cli.Context, r chaos.RunReport) error {
	if c.Bool("json") {
		return printJSON(c.App.Writer, r)
	}
	_, err := fmt.Fprintf(c.App.Writer, "Seed %d, %d faults in %.1f s: %d committed, %d aborted, %d unknown. Violations: %d. Unresolved: %d.\n",
		r.Seed, r.Faults, r.Seconds, r.Committed, r.Aborted, r.Unknown, r.Violations, r.Unresolved)
	if err == nil {
		_, err = fmt.Fprintf(c.App.Writer, "Nodes replaced: %d. Transfers forgotten after the retention: %d.\n", r.Replaced, r.Forgotten)
	}
	if err == nil && c.Bool("failover") {
		_, err = fmt.Fprintf(c.App.Writer, "Failovers under load: %d.\n", r.Failovers)
	}
	if err == nil && len(r.Failures) == 0 {
		_, err = fmt.Fprintln(c.App.Writer, "Money is conserved, each transfer is whole, every reported outcome is true, and nothing is prepared.")
	}
	return err
}

// chaosAgain returns the command for the same run, without the URLs, which may
// hold passwords.
func chaosAgain(opts chaos.RunOptions, resources []config.Resource) string {
	line := fmt.Sprintf("pcnode chaos --seed %d --duration %v --nodes %d", opts.Seed, opts.Duration, opts.Nodes)
	if opts.Webhook {
		line += " --webhook"
	}
	if opts.Failover {
		line += " --failover"
	}
	for _, r := range resources {
		if !r.Indirect() {
			r.Value = "URL"
		}
		line += " --resource " + shellWord(r.Name+"="+r.Value)
	}
	return line
}
