package main

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"strings"
	"text/tabwriter"

	"github.com/urfave/cli/v2"

	"github.com/paxoscommit/paxoscommit/internal/base/audit"
	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/ops/salvage"
)

func salvageCommand() *cli.Command {
	return &cli.Command{
		Name:  "salvage",
		Usage: "after the loss of a majority, finish what can still be proved",
		Description: `Asks the surviving nodes and the databases, and sorts each transaction in doubt into
commit, roll back or cannot tell, with the evidence. It changes nothing without --apply,
and then finishes only what is proved, with a line on stderr for each branch. It is safe
to run again. It reaches the databases with the URLs in the file.

Exits with 3 if it cannot tell of some branch, or cannot reach a database. Exits with 1
if a majority of the members answers, a branch could not be finished, or a transaction
is damaged.

Examples:
  pcnode salvage --config cluster/admin.toml
  pcnode salvage --config cluster/admin.toml --apply`,
		Flags: []cli.Flag{
			configFlag("the cluster's admin.toml `FILE`, or a node's"),
			&cli.BoolFlag{Name: "apply", Usage: "commit and roll back the branches whose outcome is proved", DisableDefaultText: true},
			jsonFlag(),
		},
		Action: runSalvage,
	}
}

func runSalvage(c *cli.Context) error {
	f, err := loadConfig(c, config.AdminFile)
	if err != nil {
		return err
	}
	if err := requireAdminKey(f); err != nil {
		return err
	}
	report, err := salvage.Run(c.Context, f, salvage.Options{Apply: c.Bool("apply"), Finished: salvageTrail(c)})
	if _, refused := errors.AsType[salvage.MajorityError](err); refused {
		return &exitError{exitFailed, err, "`pcnode tx list` shows what is in doubt, and `pcnode tx resolve` has it decided."}
	}
	if err != nil {
		return err
	}
	if c.Bool("json") {
		err = printJSON(c.App.Writer, report)
	} else {
		err = printSalvage(c.App.Writer, report, f)
	}
	switch {
	case err != nil:
		return err
	case report.Failed():
		return &exitError{code: exitFailed}
	case report.Unknown():
		return &exitError{code: exitUnknown}
	default:
		return nil
	}
}

// salvageTrail returns the writer of the audit trail. No node can keep it, since none takes part.
func salvageTrail(c *cli.Context) func(salvage.Transaction, salvage.Branch, error) {
	var handler slog.Handler = slog.NewTextHandler(c.App.ErrWriter, nil)
	if c.Bool("json") {
		handler = slog.NewJSONHandler(c.App.ErrWriter, nil)
	}
	who := credential.Principal{Role: credential.Admin}.String()
	host, _ := os.Hostname() // the line is still worth having without it
	return func(t salvage.Transaction, b salvage.Branch, err error) {
		request := audit.Request{Who: who, From: host, User: audit.LocalUser(), Reason: strings.Join(t.Evidence, "; ")}
		log := slog.New(handler).With("resource", b.Resource, "xid", b.XID, "outcome", b.Outcome().String())
		if err != nil {
			request.Log(log, slog.LevelError, audit.Salvage, "tried to finish a branch, and got no acknowledgement", "error", b.Error)
		} else {
			request.Log(log, slog.LevelInfo, audit.Salvage, "finished a branch")
		}
	}
}

func printSalvage(out io.Writer, r salvage.Report, f *config.File) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(w, "NODE\tSTATE")
	for _, n := range r.Nodes {
		state := "no answer"
		if n.Answered {
			state = "survives"
		}
		fmt.Fprintf(w, "%s\t%s\n", n.Name, withReason(state, n.Error))
	}
	fmt.Fprintln(w, "\nRESOURCE\tSTATE")
	for _, res := range r.Resources {
		fmt.Fprintf(w, "%s\t%s\n", res.Name, salvagedResourceState(res))
	}
	if r.Cluster == "" {
		fmt.Fprintln(w, "\nNo node has answered, so nothing can be proved, and these may be the branches of any cluster.")
	}
	for _, t := range r.Transactions {
		fmt.Fprintf(w, "\n%s: %s\n", t.ID, spaced(t.Verdict))
		for _, line := range t.Evidence {
			fmt.Fprintf(w, "  - %s\n", line)
		}
		for _, b := range t.Branches {
			fmt.Fprintf(w, "  %s\t%s\t%s\n", b.Resource, b.XID, salvagedBranchState(b))
		}
	}
	printSalvageTotals(w, r, f)
	return w.Flush()
}

func printSalvageTotals(w io.Writer, r salvage.Report, f *config.File) {
	verdicts := make(map[salvage.Verdict]int)
	var damaged, proved, finished int
	for _, t := range r.Transactions {
		verdicts[t.Verdict]++
		if t.Damaged() {
			damaged++
		}
		for _, b := range t.Branches {
			if b.Action != "" {
				proved++
			}
			if b.Finished {
				finished++
			}
		}
	}
	fmt.Fprintf(w, "\nCommit: %d. Roll back: %d. Cannot tell: %d.\n", verdicts[salvage.Commit], verdicts[salvage.RollBack], verdicts[salvage.CannotTell])
	if damaged > 0 {
		fmt.Fprintf(w, "DAMAGE: transactions that may be split, and need their data checked: %d.\n", damaged)
	}
	switch {
	case r.Applied:
		fmt.Fprintf(w, "Branches finished: %d of the %d that are proved.\n", finished, proved)
	case proved > 0:
		fmt.Fprintf(w, "Nothing was changed. To finish the branches that are proved: pcnode salvage --config %s --apply\n", shellWord(f.Path))
	}
	if verdicts[salvage.CannotTell] > 0 {
		fmt.Fprintln(w, `For those that it cannot tell, see "The loss of a majority" in docs/operations.md.`)
	}
}

func salvagedResourceState(r salvage.Resource) string {
	switch {
	case r.Error != "":
		return withReason("not known", r.Error)
	case r.Foreign > 0:
		return fmt.Sprintf("%d prepared, and %d of other clusters", r.Prepared, r.Foreign)
	default:
		return fmt.Sprintf("%d prepared", r.Prepared)
	}
}

func salvagedBranchState(b salvage.Branch) string {
	switch {
	case b.Finished:
		return spaced(b.State) + " now"
	case b.Action != "":
		return withReason(spaced(b.State)+", to "+spaced(b.Action), b.Error)
	default:
		return spaced(b.State)
	}
}

func withReason(state, reason string) string {
	return strings.TrimSuffix(state+": "+reason, ": ")
}

// spaced turns a value of the JSON output into words.
func spaced[S ~string](value S) string { return strings.ReplaceAll(string(value), "_", " ") }
