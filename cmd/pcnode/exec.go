package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/internal/base/textutil"
	"github.com/paxoscommit/paxoscommit/internal/ops/script"
	"github.com/paxoscommit/paxoscommit/internal/ops/telemetry"
)

func execCommand() *cli.Command {
	return &cli.Command{
		Name:      "exec",
		Usage:     "run SQL on several databases in one atomic transaction",
		ArgsUsage: "NAME=SQL | NAME=@FILE ...",
		Description: `Runs the arguments in order. A name may repeat, and an argument may hold several
statements, but no BEGIN, COMMIT or ROLLBACK of its own, nor on MySQL one that
commits implicitly, such as CREATE TABLE. A file may be a dump of data from pg_dump
or mariadb-dump. Each statement's count of rows goes to stderr, and the outcome
to stdout. The rows themselves are not printed.
Exits with 0 if committed, 1 if aborted, and 3 if the outcome is unknown.

Example:
  pcnode exec --config cluster/client.toml --expect-rows 1 \
    a='UPDATE accounts SET balance = balance - 10 WHERE id = 1' \
    b=@credit.sql`,
		Flags: []cli.Flag{
			clientConfigFlag(),
			&cli.DurationFlag{Name: "timeout", Value: 30 * time.Second, Usage: "abort unless committed within `DURATION`, such as 5s"},
			&cli.StringFlag{Name: "expect-rows", Usage: "abort unless each INSERT, UPDATE and DELETE affects exactly `N` rows"},
			jsonFlag(),
		},
		Action: runExec,
	}
}

func runExec(c *cli.Context) error {
	timeout := c.Duration("timeout")
	if timeout <= 0 || timeout > limit.Timeout {
		return usageErrorf(c, "--timeout must be positive, and at most 24h")
	}
	expectRows, err := expectedRows(c)
	if err != nil {
		return err
	}
	f, err := loadConfig(c, config.ClientFile)
	if err != nil {
		return err
	}
	scripts, err := script.Read(f, c.Args().Slice())
	if err != nil {
		return scriptError(c, err)
	}
	batch, err := script.Open(scripts, expectRows)
	if err != nil {
		return scriptError(c, err)
	}
	defer batch.Close()
	for _, warning := range batch.Warnings {
		warnf(c, "%s", warning)
	}
	defer exportSpans(c).Close()
	return reportResult(c, batch.Run(c.Context, c.String("config"), timeout))
}

// expectedRows returns nil without --expect-rows. It reads the number itself, because an integer
// flag would take 010 for 8.
func expectedRows(c *cli.Context) (*int64, error) {
	if !c.IsSet("expect-rows") {
		return nil, nil
	}
	rows, err := strconv.ParseInt(c.String("expect-rows"), 10, 64)
	if err != nil || rows < 0 {
		return nil, usageErrorf(c, "--expect-rows takes a whole number from 0, not %q", c.String("expect-rows"))
	}
	return &rows, nil
}

// scriptError adds the exit code and the advice to an error of script.Read or script.Open.
func scriptError(c *cli.Context, err error) error {
	switch {
	case errors.As(err, new(*script.ArgumentError)):
		return usageErrorf(c, "%w", err)
	case errors.As(err, new(*script.RefusedError)):
		return &exitError{exitUsage, err, "Nothing was run."}
	default:
		return configError(err)
	}
}

// exportSpans has the SDK's spans exported, if the OTEL_* variables ask for that.
func exportSpans(c *cli.Context) *telemetry.Export {
	export := telemetry.ExportCommand(c.Command.Name, func(err error) { warnf(c, "cannot export the trace as asked: %v", err) })
	export.SetGlobal()
	return export
}

// reportResult prints the result. Unless the transaction committed, it returns the
// exit code and the advice.
func reportResult(c *cli.Context, result script.Result) error {
	exit := &exitError{code: exitFailed}
	switch {
	case result.Outcome == script.Committed:
		printResult(c, result)
		return nil
	case result.Outcome == script.Unknown:
		exit.code = exitUnknown
		exit.hint = "It may have committed, so do not just run it again. The nodes will commit it everywhere or nowhere.\n" +
			"To learn the outcome: " + txCommandLine("show", result.ID, c.String("config"))
	case result.PartialRollback != nil:
		exit.hint = "See what stayed before you run it again. In MySQL, ALTER TABLE ... ENGINE=InnoDB lets a table roll back."
	case errors.Is(result.Err, client.ErrUnavailable):
		exit.hint = "See how the cluster is: pcnode status --config " + shellWord(c.String("config"))
	case c.Err() != nil:
		result.Reason = "interrupted: " + result.Reason
	case errors.Is(result.Err, context.DeadlineExceeded):
		exit.hint = "To allow more time, raise --timeout."
	}
	printResult(c, result)
	return exit
}

// printResult ignores a failure to write, because the exit code must tell the
// transaction's outcome even if stdout is broken.
func printResult(c *cli.Context, result script.Result) {
	if c.Bool("json") {
		_ = printJSON(c.App.Writer, result)
		return
	}
	// Programs read the outcome and the id from stdout, so it holds only that line.
	printCounts(c.App.ErrWriter, result.Statements)
	line := strings.TrimSpace(string(result.Outcome) + " " + result.ID)
	if result.Reason != "" {
		line += ": " + textutil.Printable(result.Reason)
	}
	fmt.Fprintln(c.App.Writer, line)
	if f := result.Failure; f != nil {
		for _, part := range [][2]string{{"DETAIL", f.Detail}, {"HINT", f.Hint}, {"CONTEXT", f.Context}} {
			if part[1] != "" {
				fmt.Fprintf(c.App.ErrWriter, "%s: %s\n", part[0], textutil.Printable(part[1]))
			}
		}
	}
}

func printCounts(to io.Writer, statements []script.Statement) {
	w := bufio.NewWriter(to)
	defer w.Flush()
	for _, s := range statements {
		if s.Rows != nil {
			fmt.Fprintf(w, "%s, line %d: %s %d\n", textutil.Printable(s.Source), s.Line, s.Command, *s.Rows)
		}
	}
}
