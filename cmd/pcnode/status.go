package main

import (
	"fmt"
	"io"
	"path/filepath"
	"strings"
	"text/tabwriter"

	"github.com/urfave/cli/v2"

	"github.com/paxoscommit/paxoscommit/internal/config"
	"github.com/paxoscommit/paxoscommit/internal/status"
)

func statusCommand() *cli.Command {
	return &cli.Command{
		Name:  "status",
		Usage: "show which nodes are up, and whether the cluster can commit",
		Description: `Exits with 0 only if a majority of the nodes is up.

Example:
  pcnode status --config cluster/client.toml --wait 10s`,
		Flags: []cli.Flag{
			clientConfigFlag(),
			&cli.DurationFlag{Name: "wait", Usage: "keep asking for up to `DURATION`, such as 10s, until the cluster can commit"},
			jsonFlag(),
		},
		Action: runStatus,
	}
}

func runStatus(c *cli.Context) error {
	if c.Duration("wait") < 0 {
		return usageErrorf(c, "--wait must not be negative")
	}
	f, err := loadConfig(c, config.ClientFile)
	if err != nil {
		return err
	}
	report := status.Wait(c.Context, f, c.Duration("wait"))
	if c.Bool("json") {
		err = printJSON(c.App.Writer, report)
	} else {
		err = printStatus(c.App.Writer, report)
	}
	if err != nil || report.CanCommit {
		return err
	}
	return &exitError{code: exitFailed, hint: startHint(f, report)}
}

// startHint says how to start the first node that is not running.
func startHint(f *config.File, report status.Report) string {
	for _, n := range report.Nodes {
		if n.Reason == status.NotListening {
			return "To start a node: pcnode serve --config " + shellWord(config.NodeFile(filepath.Dir(f.Path), n.Name))
		}
	}
	return ""
}

func printStatus(out io.Writer, report status.Report) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(w, "NODE\tADDRESS\tHTTP\tSTATE")
	for _, n := range report.Nodes {
		state := "up"
		if !n.Up {
			state = "down: " + n.Reason
		}
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\n", n.Name, n.Address, n.HTTP, state)
	}
	if len(report.Resources) > 0 {
		fmt.Fprintln(w, "\nRESOURCE\tSTATE")
	}
	for _, r := range report.Resources {
		fmt.Fprintf(w, "%s\t%s\n", r.Name, resourceState(r))
	}
	verdict := "can commit"
	if !report.CanCommit {
		verdict = "cannot commit without a majority"
	}
	fmt.Fprintf(w, "\nThe cluster %s. Nodes up: %d of %d.", verdict, report.Up(), len(report.Nodes))
	if report.Up() > 0 {
		fmt.Fprintf(w, " Transactions in doubt: %d.", report.InDoubt)
	}
	fmt.Fprintln(w)
	return w.Flush()
}

func resourceState(r status.Resource) string {
	state := "reachable"
	if len(r.UnreachableFrom) > 0 {
		state = "unreachable from " + strings.Join(r.UnreachableFrom, ", ")
	}
	if r.ForeignBranches > 0 {
		state += fmt.Sprintf("; prepared branches of another cluster, which this one leaves alone: %d", r.ForeignBranches)
	}
	return state
}
