package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/paxoscommit/paxoscommit/internal/base/textutil"
)

// The exit codes besides 0.
const (
	exitFailed  = 1
	exitUsage   = 2 // or configuration
	exitUnknown = 3
)

// An exitError has an exit code and advice. Any other error exits with exitFailed.
type exitError struct {
	code int
	err  error // nil if the command has already said what is wrong
	hint string
}

func (e *exitError) Error() string {
	if e.err == nil {
		return fmt.Sprintf("exit code %d", e.code)
	}
	return e.err.Error()
}

func (e *exitError) Unwrap() error { return e.err }

func usageErrorf(c *cli.Context, format string, args ...any) error {
	return &exitError{exitUsage, fmt.Errorf(format, args...), fmt.Sprintf("See `%s --help`.", c.Command.HelpName)}
}

func configError(err error) error { return &exitError{code: exitUsage, err: err} }

// reportFailure prints err, as a JSON document too if asked, and returns the exit code.
func reportFailure(err error, stdout, stderr io.Writer, asJSON bool) int {
	exit, ok := errors.AsType[*exitError](err)
	if !ok {
		exit = &exitError{code: exitFailed, err: err}
		if _, fromCLI := err.(cli.ExitCoder); fromCLI { //nolint:errorlint // a wrapped *exec.ExitError would match
			exit.code = exitUsage // help on an unknown command
		}
	}
	if exit.err != nil {
		fmt.Fprintln(stderr, "pcnode:", textutil.WithoutURLs(err.Error()))
	}
	if exit.hint != "" {
		fmt.Fprintln(stderr, textutil.WithoutURLs(exit.hint))
	}
	if asJSON {
		_ = printJSON(stdout, map[string]string{"error": textutil.WithoutURLs(err.Error())}) // the exit code says it too
	}
	return exit.code
}

func printJSON(w io.Writer, document any) error {
	encoder := json.NewEncoder(w)
	encoder.SetEscapeHTML(false)
	return encoder.Encode(document)
}

// A trackingWriter remembers whether anything was written. With --json, run prints an
// error as JSON only if the command has not, so that stdout holds one document.
type trackingWriter struct {
	io.Writer
	written bool
}

func (w *trackingWriter) Write(p []byte) (int, error) {
	w.written = true
	return w.Writer.Write(p)
}

func warnf(c *cli.Context, format string, args ...any) {
	fmt.Fprintf(c.App.ErrWriter, "warning: "+format+"\n", args...)
}

var plainWord = regexp.MustCompile(`^[\w./:@%+=,-]+$`)

// shellWord quotes s for a command that the user will paste.
func shellWord(s string) string {
	if plainWord.MatchString(s) {
		return s
	}
	return "'" + strings.ReplaceAll(s, "'", `'\''`) + "'"
}
