package main

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/urfave/cli/v2"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/base/textutil"
	"github.com/paxoscommit/paxoscommit/internal/ops/telemetry"
	"github.com/paxoscommit/paxoscommit/internal/resource"
	"github.com/paxoscommit/paxoscommit/internal/sdk/branchset"
)

const (
	maxScriptFile = 256 << 20
	maxTimeout    = 24 * time.Hour // the SDK's limit
)

func execCommand() *cli.Command {
	return &cli.Command{
		Name:      "exec",
		Usage:     "run SQL on several databases in one atomic transaction",
		ArgsUsage: "NAME=SQL | NAME=@FILE ...",
		Description: `Runs the arguments in order. A name may repeat, and an argument may hold several
statements, but no BEGIN, COMMIT or ROLLBACK of its own, nor on MySQL one that
commits implicitly, such as CREATE TABLE. Rows are not printed.
Exits with 0 if committed, 1 if aborted, and 3 if the outcome is unknown.

Example:
  pcnode exec --config cluster/client.toml \
    a='UPDATE accounts SET balance = balance - 10 WHERE id = 1' \
    b=@credit.sql`,
		Flags: []cli.Flag{
			clientConfigFlag(),
			&cli.DurationFlag{Name: "timeout", Value: 30 * time.Second, Usage: "abort unless committed within `DURATION`, such as 5s"},
			jsonFlag(),
		},
		Action: runExec,
	}
}

// A script is one argument of exec.
type script struct {
	resource config.Resource
	sql      string
	origin   string // the file or the argument, for errors
}

// execResult is the JSON of exec.
type execResult struct {
	ID      string `json:"id,omitempty"` // absent if no transaction began
	Outcome string `json:"outcome"`
	Reason  string `json:"reason,omitempty"`
	// PartialRollback names the resources that may keep writes of an aborted transaction.
	PartialRollback []string `json:"partial_rollback,omitempty"`
}

func runExec(c *cli.Context) error {
	if timeout := c.Duration("timeout"); timeout <= 0 || timeout > maxTimeout {
		return usageErrorf(c, "--timeout must be positive, and at most 24h")
	}
	f, err := loadConfig(c, config.ClientFile)
	if err != nil {
		return err
	}
	scripts, err := readScripts(c, f)
	if err != nil {
		return err
	}
	databases := map[string]resource.SQL{}
	for _, s := range scripts {
		name := s.resource.Name
		if databases[name] == nil {
			if databases[name], err = resource.OpenConfigured(s.resource, resource.OpenSQL); err != nil {
				return configError(err)
			}
			defer databases[name].Close()
		}
		if err := databases[name].Check(s.sql); err != nil {
			return &exitError{exitUsage, fmt.Errorf("%s, %w", s.origin, err), "Nothing was run."}
		}
	}
	export, err := exportSpans(c)
	if err != nil {
		return err
	}
	defer export.Close()
	id, err := transact(c, scripts, databases)
	return printOutcome(c, id, err)
}

// exportSpans has the SDK's spans exported, if the OTEL_* variables ask for that.
func exportSpans(c *cli.Context) (*telemetry.Export, error) {
	export, err := telemetry.ExportCommand(c.Command.Name, func(err error) { warnf(c, "cannot export the trace: %v", err) })
	if err != nil {
		return nil, configError(err)
	}
	export.SetGlobal()
	return export, nil
}

// transact returns the transaction's id, or "" if none began.
func transact(c *cli.Context, scripts []script, databases map[string]resource.SQL) (id string, err error) {
	cluster, err := client.Open(c.Context, c.String("config"))
	if err != nil {
		return "", err
	}
	defer cluster.Close()
	err = cluster.Run(c.Context, func(ctx context.Context, tx *client.Tx) error {
		id = tx.ID()
		for _, s := range scripts {
			if err := databases[s.resource.Name].Exec(ctx, tx, s.sql); err != nil {
				return err
			}
		}
		return nil
	}, client.Timeout(c.Duration("timeout")))
	return id, err
}

func readScripts(c *cli.Context, f *config.File) ([]script, error) {
	if !c.Args().Present() {
		return nil, usageErrorf(c, "give at least one NAME=SQL or NAME=@FILE; %s", knownResources(f))
	}
	var scripts []script
	for i, arg := range c.Args().Slice() {
		name, sql, found := strings.Cut(arg, "=")
		if !found || config.CheckName(name) != nil {
			return nil, usageErrorf(c, "argument %d is not NAME=SQL or NAME=@FILE; put the SQL in quotes", i+1)
		}
		r, known := f.Resource(name)
		if !known {
			return nil, configError(fmt.Errorf("unknown resource %q; %s", name, knownResources(f)))
		}
		// $(cat FILE) keeps the file's byte-order mark.
		s := script{r, strings.TrimPrefix(sql, "\ufeff"), fmt.Sprintf("argument %d (%s)", i+1, name)}
		if path, fromFile := strings.CutPrefix(sql, "@"); fromFile && path != "" {
			text, err := textutil.ReadFile(path, maxScriptFile)
			if err != nil {
				return nil, configError(err)
			}
			s = script{r, text, path}
		}
		if !utf8.ValidString(s.sql) {
			return nil, usageErrorf(c, "%s is not UTF-8, and may be in a legacy code page; use a UTF-8 locale, or a file saved as UTF-8", s.origin)
		}
		// An unset shell variable must not turn a transfer into half of one.
		if strings.TrimSpace(s.sql) == "" || sql == "@" {
			return nil, usageErrorf(c, "%s holds no SQL", s.origin)
		}
		scripts = append(scripts, s)
	}
	return scripts, nil
}

func knownResources(f *config.File) string {
	if len(f.Resources) == 0 {
		return f.Path + " has nothing under [resources]"
	}
	var names []string
	for _, r := range f.Resources {
		names = append(names, r.Name)
	}
	return fmt.Sprintf("the resources in %s are %s", f.Path, strings.Join(names, ", "))
}

func printOutcome(c *cli.Context, id string, err error) error {
	result, exit := outcomeOf(id, err)
	switch {
	case exit.code == exitUnknown:
		exit.hint += "To learn the outcome: " + txCommandLine("show", id, c.String("config"))
	case result.PartialRollback != nil:
		exit.hint = "See what stayed before you run it again. ALTER TABLE ... ENGINE=InnoDB lets a table roll back."
	case errors.Is(err, client.ErrUnavailable):
		exit.hint += "See how the cluster is: pcnode status --config " + shellWord(c.String("config"))
	case err != nil && c.Err() != nil:
		result.Reason = "interrupted: " + result.Reason
	case errors.Is(err, context.DeadlineExceeded):
		exit.hint = "To allow more time, raise --timeout."
	}
	// The exit code tells the outcome even if stdout is broken.
	if c.Bool("json") {
		_ = printJSON(c.App.Writer, result)
	} else {
		line := strings.TrimSpace(result.Outcome + " " + id)
		if result.Reason != "" {
			line += ": " + textutil.Printable(result.Reason)
		}
		fmt.Fprintln(c.App.Writer, line)
	}
	if err == nil {
		return nil
	}
	return exit
}

// outcomeOf says "aborted" only where that is certain.
func outcomeOf(id string, err error) (execResult, *exitError) {
	if err == nil {
		return execResult{ID: id, Outcome: "committed"}, &exitError{}
	}
	reason := err.Error()
	if failure, ok := errors.AsType[*client.Error](err); ok && failure.Cause != nil {
		reason = failure.Cause.Error()
	}
	if id == "" || errors.Is(err, client.ErrAborted) && !errors.Is(err, client.ErrUnknown) {
		result := execResult{ID: id, Outcome: "aborted", Reason: reason}
		if partial, ok := errors.AsType[*branchset.PartialRollback](err); ok {
			result.Reason += "; " + partial.Error()
			result.PartialRollback = partial.Resources
		}
		return result, &exitError{code: exitFailed}
	}
	hint := "It may have committed, so do not just run it again. The nodes will commit it everywhere or nowhere.\n"
	return execResult{ID: id, Outcome: "unknown", Reason: reason}, &exitError{code: exitUnknown, hint: hint}
}
