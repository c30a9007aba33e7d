package main

import (
	"cmp"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/ops/inspect"
	"github.com/paxoscommit/paxoscommit/wire"
)

func printDoubts(out io.Writer, d inspect.Doubts, f *config.File) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	if d.Total > 0 {
		fmt.Fprintln(w, "TRANSACTION\tOUTCOME\tFOR\tRESOURCES\tWAITS FOR")
	}
	for _, t := range d.Transactions {
		age := (time.Duration(t.AgeMs) * time.Millisecond).Round(time.Second)
		fmt.Fprintf(w, "%s\t%s\t%v\t%s\t%s\n", t.ID, t.Outcome, age, cmp.Or(strings.Join(t.Resources, ","), "-"), strings.Join(t.WaitsFor, "\n\t\t\t\t"))
	}
	switch {
	case d.Total > len(d.Transactions):
		fmt.Fprintf(w, "\nThese are the oldest %d of at least %d in doubt.\n", len(d.Transactions), d.Total)
	case d.Total > 0:
		fmt.Fprintf(w, "\nIn doubt: %d.\n", d.Total)
	case d.Complete:
		fmt.Fprintln(w, "Nothing is in doubt.")
	}
	for _, gap := range d.Gaps {
		fmt.Fprintf(w, "Transactions may be in doubt unseen, since %s.\n", gap)
	}
	if len(d.Transactions) > 0 {
		fmt.Fprintln(w, "To see the oldest:", txCommandLine("show", d.Transactions[0].ID, f.Path))
	}
	return w.Flush()
}

func printLockWaits(out io.Writer, l inspect.LockWaits) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	if len(l.Waits) > 0 {
		fmt.Fprintln(w, "\nWAITING FOR A LOCK\tIN\tHELD BY")
	}
	for _, wait := range l.Waits {
		fmt.Fprintf(w, "%s\t%s\t%s\n", wait.Waiter, wait.Resource, wait.Holder)
	}
	for _, why := range l.Unseen {
		fmt.Fprintf(w, "Lock waits are not shown for %s.\n", why)
	}
	return w.Flush()
}

func txCommandLine(verb, id, file string) string {
	return fmt.Sprintf("pcnode tx %s --config %s %s", verb, shellWord(file), id)
}

var outcomeNotes = map[inspect.Outcome]string{
	inspect.Pending:   " (not known to be decided)",
	inspect.Unknown:   " (it may have committed)",
	inspect.Forgotten: " (older than the retention; it may have committed)",
}

func printTransaction(out io.Writer, t inspect.Transaction, f *config.File) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	note := outcomeNotes[t.Outcome]
	if t.Direct {
		note = " (it was allowed to commit directly in one database, and may have done so)"
	}
	fmt.Fprintf(w, "Transaction\t%s\nOutcome\t%s%s\n", t.ID, t.Outcome, note)
	fmt.Fprintf(w, "Began\t%s, by an %s caller, with a timeout of %v\n", t.Began.Format(time.RFC3339), strings.ToUpper(t.Caller), t.Deadline.Sub(t.Began))
	if len(t.WaitsFor) > 0 {
		fmt.Fprintf(w, "Waits for\t%s\n", strings.Join(t.WaitsFor, "\n\t"))
	}
	if t.Known {
		printBranches(w, t)
		printGrid(w, t)
	}
	fmt.Fprintln(w)
	for _, a := range t.Acceptors {
		if a.Note != "" {
			fmt.Fprintf(w, "%s: %s.\n", a.Name, a.Note)
		}
	}
	if !t.Known && t.Outcome == inspect.Pending {
		fmt.Fprintln(w, "No node that answered has a record or has seen a branch: nothing is prepared yet, or the id is mistyped.")
	}
	switch {
	case t.Finished:
		fmt.Fprintln(w, "No branch waits.")
	case len(t.Cases) > 0:
		printCases(w, t)
	case t.Outcome == inspect.Pending:
		fmt.Fprintln(w, "To have it decided now, which may abort it:", txCommandLine("resolve", t.ID, f.Path))
	case t.Stranded || t.Outcome == inspect.Unknown:
		fmt.Fprintln(w, "Bring a majority of the nodes back. Finish no branch by hand: that can split the transaction.")
		fmt.Fprintln(w, "If their stores are lost for good: pcnode salvage --config", config.AdminFile)
	default:
		fmt.Fprintln(w, "The nodes keep trying, and finish each branch as soon as they can.")
	}
	return w.Flush()
}

func printCases(w io.Writer, t inspect.Transaction) {
	for _, c := range t.Cases {
		advice := "Make its writes in " + c.Resource + " again if they are missing"
		as := "committed"
		if c.Kind == wire.CaseHeld.String() {
			advice = "Find out from the other resources, or the application, whether it committed"
			as = "committed|aborted"
		}
		fmt.Fprintf(w, "%s. Then: pcnode tx close --config %s --resource %s --as %s --reason TEXT %s\n", advice, config.AdminFile, c.Resource, as, t.ID)
	}
}

// printBranches prints a row for each instance but the first, which is the roster's.
func printBranches(w io.Writer, t inspect.Transaction) {
	if len(t.Instances) > 1 {
		fmt.Fprintln(w, "\nRESOURCE\tSTATE\tXID")
	}
	rostered := false
	for _, in := range t.Instances {
		rostered = rostered || in.OnRoster
	}
	for _, in := range t.Instances[1:] {
		state := string(in.State)
		if in.State == inspect.StateAbsent {
			state = "not prepared"
		}
		if rostered && !in.OnRoster {
			state += "; not on the roster, so it rolls back"
		}
		fmt.Fprintf(w, "%s\t%s\t%s\n", cmp.Or(in.Resource, "?"), state, in.XID)
	}
}

// printGrid prints a column for each acceptor, and a row for each instance. An acceptor
// that did not answer shows "?".
func printGrid(w io.Writer, t inspect.Transaction) {
	row := func(name string, cell func(i int, a inspect.Acceptor) string) {
		for i, a := range t.Acceptors {
			if a.Answered {
				name += "\t" + cmp.Or(cell(i, a), "-")
			} else {
				name += "\t?"
			}
		}
		fmt.Fprintln(w, name)
	}
	fmt.Fprint(w, "\nINSTANCE")
	for _, a := range t.Acceptors {
		fmt.Fprint(w, "\t", a.Name)
	}
	fmt.Fprintln(w)
	for _, in := range t.Instances {
		name := in.Kind
		if _, branch, ok := strings.Cut(in.XID, "."); ok {
			name = in.Resource + "." + branch
		}
		row(name, func(i int, _ inspect.Acceptor) string { return voteText(in, in.Votes[i]) })
	}
	row("promised", func(_ int, a inspect.Acceptor) string { return a.Promised })
	row("learned", func(_ int, a inspect.Acceptor) string { return string(a.Learned) })
}

func voteText(in inspect.Instance, v inspect.Vote) string {
	var parts []string
	if in.XID == "" && v.Value == "prepared" {
		v.Value = "branches" // a vote for the roster is a set of branches
	}
	if v.Value != "" {
		parts = append(parts, v.Value+" at "+v.Ballot)
	}
	if v.Finished {
		parts = append(parts, "finished")
	}
	return strings.Join(parts, ", ")
}
