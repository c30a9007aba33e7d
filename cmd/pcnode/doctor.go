package main

import (
	"errors"
	"fmt"
	"io"
	"text/tabwriter"

	"github.com/urfave/cli/v2"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/ops/doctor"
)

func doctorCommand() *cli.Command {
	return &cli.Command{
		Name:  "doctor",
		Usage: "check nodes, clocks, disks, credentials and resources, and say how to fix each finding",
		Description: `Checks from this machine and from each node, within 15 seconds. Exits with 1 if it finds
a failure, and with 0 if there are only warnings. With client.toml, it also checks that
the nodes could finish what the applications prepare.

Example:
  pcnode doctor --config cluster/client.toml`,
		Flags:  []cli.Flag{anyConfigFlag(), jsonFlag()},
		Action: runDoctor,
	}
}

func runDoctor(c *cli.Context) error {
	f, err := loadConfig(c, config.ClientFile)
	if err != nil {
		return err
	}
	report := doctor.Run(c.Context, f)
	switch {
	case c.Err() != nil:
		return errors.New("interrupted before the checks had ended")
	case c.Bool("json"):
		err = printJSON(c.App.Writer, report)
	default:
		err = printFindings(c.App.Writer, report)
	}
	if err != nil || report.Failures == 0 {
		return err
	}
	return &exitError{code: exitFailed}
}

// printFindings puts the worst findings last, so that they are still on the screen when it ends.
func printFindings(out io.Writer, report doctor.Report) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	for _, level := range []doctor.Level{doctor.OK, doctor.Warning, doctor.Failure} {
		for _, f := range report.Findings {
			if f.Level == level && level == doctor.OK {
				fmt.Fprintf(w, "%s\t%s\t%s\t%s\n", f.Level, f.Check, f.Subject, f.Message)
			} else if f.Level == level {
				fmt.Fprintf(w, "\n%s: %s, %s: %s\n  To fix: %s\n", f.Level, f.Check, f.Subject, f.Message, f.Fix)
			}
		}
	}
	fmt.Fprintf(w, "\nFailures: %d. Warnings: %d.\n", report.Failures, report.Warnings)
	return w.Flush()
}
