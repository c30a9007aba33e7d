package main

import (
	"bufio"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/paxoscommit/paxoscommit/chaos"
)

func chaosSimCommand() *cli.Command {
	return &cli.Command{
		Name:  "sim",
		Usage: "run whole clusters on virtual time, with every fault drawn from a seed",
		Description: `Each run is one seed, and the same seed always gives the same run. Exits with 1
at the first violation, and says how to replay it.

Example:
  pcnode chaos sim --seed 1 --runs 1000`,
		Flags: []cli.Flag{
			seedFlag("the first run's seed, `N`"),
			&cli.IntFlag{Name: "runs", Value: 500, Usage: "how many seeds to run, `K`"},
			&cli.BoolFlag{Name: "trace", Usage: "print every event on stderr", DisableDefaultText: true},
			jsonFlag(),
		},
		Action: runChaosSim,
	}
}

func seedFlag(usage string) cli.Flag {
	return &cli.Uint64Flag{Name: "seed", Usage: usage, DefaultText: "random"}
}

func seedOf(c *cli.Context) uint64 {
	if c.IsSet("seed") {
		return c.Uint64("seed")
	}
	return uint64(rand.Uint32())
}

func runChaosSim(c *cli.Context) error {
	opts := chaos.SimOptions{Seed: seedOf(c), Runs: c.Int("runs")}
	if opts.Runs < 1 {
		return usageErrorf(c, "--runs must be at least 1")
	}
	if c.Bool("trace") {
		trace := bufio.NewWriter(c.App.ErrWriter)
		defer trace.Flush()
		opts.Trace = trace
	} else {
		shown := time.Now()
		opts.Progress = func(r chaos.SimReport) {
			if time.Since(shown) >= 5*time.Second {
				shown = time.Now()
				fmt.Fprintf(c.App.ErrWriter, "%d of %d runs, %d transactions\n", r.Runs, opts.Runs, r.Transactions)
			}
		}
	}
	r, interrupted := chaos.Simulate(c.Context, opts)
	if c.Bool("json") {
		if err := printJSON(c.App.Writer, r); err != nil {
			return err
		}
	} else {
		fmt.Fprintf(c.App.Writer, "%d runs from seed %d in %.1f s: %d transactions through %d faults, digest %d.\n",
			r.Runs, r.Seed, r.Seconds, r.Transactions, r.Faults, r.Digest)
		fmt.Fprintf(c.App.Writer, "Reported: %d committed, %d aborted, %d unknown. Recovered by nodes: %d. Forgotten: %d. Changes of membership: %d. Violations: %d.\n",
			r.Committed, r.Aborted, r.Unknown, r.Recovered, r.Forgotten, r.Changes, r.Violations)
	}
	switch {
	case r.FailedSeed != nil:
		return &exitError{exitFailed, fmt.Errorf("seed %d, %s", *r.FailedSeed, r.Violation),
			fmt.Sprintf("To replay it: pcnode chaos sim --seed %d --runs 1 --trace", *r.FailedSeed)}
	case interrupted != nil:
		return errors.New("interrupted")
	}
	return nil
}
