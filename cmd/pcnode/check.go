package main

import (
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/paxoscommit/paxoscommit/chaos"
	"github.com/paxoscommit/paxoscommit/internal/base/limit"
)

const checkProgressEvery = 2 * time.Second

func checkCommand() *cli.Command {
	bound := func(name, usage string) cli.Flag {
		return &cli.IntFlag{Name: name, Usage: usage + ", in the models that have this bound", DefaultText: "each model's own"}
	}
	return &cli.Command{
		Name:  "check",
		Usage: "visit every state of small models of the protocol, and of the code that runs it",
		Description: `Checks the published specifications, this program's acceptor, leader and resource
manager, forgetting, changes of membership, and plain two-phase commit. Some models
exist to show a counterexample.
Exits with 0 only if every search finished and every property came out as claimed.

Examples:
  pcnode check
  pcnode check --list
  pcnode check --model ProductionRoster --ballots 3`,
		Flags: []cli.Flag{
			&cli.StringSliceFlag{Name: "model", Usage: "check only the model `NAME`, and list all its properties; may be repeated"},
			&cli.BoolFlag{Name: "list", Usage: "list the models and their bounds, and check none", DisableDefaultText: true},
			bound("branches", "`N` branches"),
			bound("acceptors", "`N` acceptors"),
			bound("ballots", "`N` ballots, counting ballot 0"),
			&cli.IntFlag{Name: "max-states", Value: limit.ModelStates, Usage: "give up on a model with more than `N` states; memory grows with them"},
			jsonFlag(),
		},
		Action: runCheck,
	}
}

func runCheck(c *cli.Context) error {
	for _, name := range []string{"branches", "acceptors", "ballots", "max-states"} {
		if c.IsSet(name) && c.Int(name) < 1 {
			return usageErrorf(c, "--%s must be at least 1", name)
		}
	}
	opts := chaos.CheckOptions{
		Models: c.StringSlice("model"), Branches: c.Int("branches"), Acceptors: c.Int("acceptors"), Ballots: c.Int("ballots"),
		MaxStates: c.Int("max-states"), Progress: checkProgress(c.App.ErrWriter, checkProgressEvery),
	}
	models, err := chaos.CheckModels(opts)
	if err != nil {
		return usageErrorf(c, "%w", err)
	}
	if c.Bool("list") {
		return listModels(c, models)
	}
	// The models are checked one at a time, so that each result appears as soon as it is known.
	for i := 0; err == nil && i < len(models); i++ {
		var report chaos.CheckReport
		opts.Models = []string{models[i].Name}
		report, err = chaos.Check(c.Context, opts)
		copy(models[i:], report.Models)
		if !c.Bool("json") {
			printModel(c.App.Writer, models[i], c.IsSet("model"))
		}
	}
	return concludeCheck(c, models, err)
}

func checkProgress(w io.Writer, every time.Duration) func(string, int) {
	last := time.Now()
	return func(model string, states int) {
		if time.Since(last) >= every {
			last = time.Now()
			fmt.Fprintf(w, "checking %s: %d states so far\n", model, states)
		}
	}
}

func listModels(c *cli.Context, models []chaos.CheckedModel) error {
	if c.Bool("json") {
		return printJSON(c.App.Writer, chaos.CheckReport{Models: models})
	}
	w := tabwriter.NewWriter(c.App.Writer, 0, 0, 2, ' ', 0)
	for _, m := range models {
		fmt.Fprintf(w, "%s\t%s\n\t(%s)\n", m.Name, m.Summary, m.Bounds)
	}
	return w.Flush()
}

// printModel leaves out the properties that came out as claimed, unless all is
// set or they have a counterexample to show.
func printModel(w io.Writer, m chaos.CheckedModel, all bool) {
	verdict := "ok"
	if m.Violations > 0 {
		verdict = "FAILED"
	} else if !m.Complete {
		verdict = "INCOMPLETE"
	}
	fmt.Fprintf(w, "%s: %s\n  %s\n  %s: %d distinct states in %.1f s\n", m.Name, m.Summary, m.Bounds, verdict, m.DistinctStates, m.Seconds)
	for _, p := range m.Properties {
		switch {
		case p.Verdict == "expected":
			fmt.Fprintf(w, "  false, as expected: %s\n", p.Name)
		case all || p.Verdict == "violated" || p.Verdict == "missing":
			fmt.Fprintf(w, "  %s: %s\n", p.Verdict, p.Name)
		}
		if p.Counterexample != nil {
			printCounterexample(w, p.Counterexample)
		}
	}
	fmt.Fprintln(w)
}

func printCounterexample(w io.Writer, x *chaos.Counterexample) {
	number := func(first int, steps []string) {
		for i, step := range steps {
			fmt.Fprintf(w, "  %4d. %s\n", first+i, step)
		}
	}
	number(1, x.Steps)
	fmt.Fprintf(w, "     Now: %s.\n", x.State)
	if len(x.Loop) > 0 {
		fmt.Fprintln(w, "     Then, again and again for ever:")
		number(len(x.Steps)+1, x.Loop)
	} else if x.Forever {
		fmt.Fprintln(w, "     Nothing more has to happen, so it can stay so for ever.")
	}
}

func concludeCheck(c *cli.Context, models []chaos.CheckedModel, interrupted error) error {
	var failed, incomplete []string
	states := 0
	for _, m := range models {
		states += m.DistinctStates
		if m.Violations > 0 {
			failed = append(failed, m.Name)
		} else if !m.Complete {
			incomplete = append(incomplete, m.Name)
		}
	}
	if c.Bool("json") {
		if err := printJSON(c.App.Writer, chaos.CheckReport{Models: models}); err != nil {
			return err
		}
	}
	switch {
	case len(failed) > 0:
		return fmt.Errorf("violations in %s", strings.Join(failed, ", "))
	case interrupted != nil:
		return interrupted
	case len(incomplete) > 0:
		err := fmt.Errorf("incomplete: more than %d states in %s", c.Int("max-states"), strings.Join(incomplete, ", "))
		return &exitError{exitFailed, err, "Raise --max-states, or lower the bounds."}
	case c.Bool("json"):
		return nil
	default:
		_, err := fmt.Fprintf(c.App.Writer, "No violation. Models: %d. Distinct states: %d.\n", len(models), states)
		return err
	}
}
