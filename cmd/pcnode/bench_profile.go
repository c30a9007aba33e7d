package main

import (
	"github.com/urfave/cli/v2"

	"github.com/paxoscommit/paxoscommit/internal/lab/proc"
)

func cpuProfileFlag() cli.Flag {
	return &cli.StringFlag{Name: "cpu-profile", Hidden: true, Usage: "write a CPU profile to `FILE` on stopping"}
}

// profiled makes an action obey cpuProfileFlag.
func profiled(action cli.ActionFunc) cli.ActionFunc {
	return func(c *cli.Context) error {
		return proc.WithCPUProfile(c.String("cpu-profile"), func() error { return action(c) })
	}
}
