package main

import (
	"encoding/json"

	"github.com/urfave/cli/v2"

	"github.com/paxoscommit/paxoscommit/internal/lab/bank"
)

func tellerCommand() *cli.Command {
	return &cli.Command{
		Name:      "teller",
		Hidden:    true,
		Usage:     "be the application that the demo kills",
		ArgsUsage: "JOB",
		Description: `Example:
  pcnode teller '{"Config":"cluster/client.toml","Account":"k","Amount":1,"Timeout":30000000000}'`,
		Action: func(c *cli.Context) error {
			var job bank.Transfer
			if err := json.Unmarshal([]byte(c.Args().First()), &job); err != nil {
				return usageErrorf(c, "the job is not JSON: %w", err)
			}
			defer exportSpans(c).Close()
			return job.Run(c.Context, c.App.Writer)
		},
	}
}
