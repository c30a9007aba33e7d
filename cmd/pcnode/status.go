package main

import (
	"fmt"
	"io"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/ops/status"
)

func statusCommand() *cli.Command {
	return &cli.Command{
		Name:  "status",
		Usage: "show which nodes are up, and whether the cluster can commit",
		Description: `Exits with 0 only if a majority of the nodes would take a new transaction. It names each
resource that cannot take one, and exits with 1 if they all say so. It follows the
membership, so the file need not list the nodes that were added later. --wait gives up
early on a mistake in the configuration.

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
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\n", n.Name, n.Address, n.HTTP, n.State())
	}
	printOutsiders(w, report)
	if len(report.Resources) > 0 {
		fmt.Fprintln(w, "\nRESOURCE\tSTATE")
	}
	for _, r := range report.Resources {
		fmt.Fprintf(w, "%s\t%s\n", r.Name, resourceState(r))
	}
	fmt.Fprintf(w, "\n%s. Nodes up: %d of %d.", report.Verdict(), report.Up(), len(report.Nodes))
	if report.Up() > 0 {
		fmt.Fprintf(w, " Transactions in doubt: %d.", report.InDoubt)
	}
	if report.Epoch > 0 {
		fmt.Fprintf(w, "\nEpoch %d%s.", report.Epoch, changeNote(report))
	}
	if report.ForgottenBefore != nil {
		fmt.Fprintf(w, " Forgetting lags the retention by %v.", time.Duration(report.ForgettingLag)*time.Second)
	}
	fmt.Fprintln(w)
	if report.InDoubt > 0 {
		fmt.Fprintln(w, "`pcnode tx list` says what those in doubt wait for.")
	}
	if report.Misconfigured {
		fmt.Fprintln(w, "That is a mistake in the configuration, so waiting will not help.")
	}
	if report.Misconfigured || report.Obstacle == status.NoCluster || slices.ContainsFunc(report.Resources, status.Resource.Blocked) {
		fmt.Fprintln(w, "`pcnode doctor` says how to fix that.")
	} else if slices.ContainsFunc(report.Resources, status.Resource.Unreached) {
		fmt.Fprintln(w, "`pcnode doctor` says why a resource is unreachable.")
	}
	return w.Flush()
}

func changeNote(report status.Report) string {
	if report.Changing {
		return "; its change has not been seen to end, so keep removed nodes running"
	}
	return ""
}

func resourceState(r status.Resource) string {
	state := "reachable"
	if r.Unreached() {
		state = "unreachable from " + strings.Join(r.UnreachableFrom, ", ")
	}
	switch {
	case r.Blocked() && r.Unreached():
		state += "; takes no transactions: " + r.Reason
	case r.Blocked():
		state = "takes no transactions: " + r.Reason
	case r.CanCommit == nil:
		state += "; no node can tell whether it takes transactions"
	}
	if r.ForeignBranches > 0 {
		state += fmt.Sprintf("; prepared branches of another cluster, which this one leaves alone: %d", r.ForeignBranches)
	}
	if r.StoresDiffer {
		state += "; its URL leads to different databases:"
		for _, node := range slices.Sorted(maps.Keys(r.Stores)) {
			state += " " + node + "=" + r.Stores[node]
		}
	}
	if r.HeldBranches > 0 {
		state += fmt.Sprintf("; branches that wait for an operator: %d", r.HeldBranches)
	}
	if r.DamagedBranches > 0 {
		state += fmt.Sprintf("; branches found finished against their outcome, which the nodes' logs name: %d", r.DamagedBranches)
	}
	return state
}
