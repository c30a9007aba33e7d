// Command pcnode runs and operates a Paxos Commit cluster.
//
// This package holds only flags and printing. Each command has a file named after it,
// which reads the flags, calls the package that does the work, and prints the result.
// args.go prepares the command line for urfave/cli, flags.go has the flags that
// commands share, and output.go turns an error into a message and an exit code.
package main

import (
	"context"
	"io"
	"os"
	"os/signal"
	"syscall"

	"github.com/urfave/cli/v2"
)

func commands() []*cli.Command {
	return []*cli.Command{
		demoCommand(),
		initCommand(),
		serveCommand(),
		devCommand(),
		statusCommand(),
		execCommand(),
		txCommand(),
		doctorCommand(),
		memberCommand(),
		appCommand(),
		rotateCommand(),
		salvageCommand(),
		checkCommand(),
		chaosCommand(),
		benchCommand(),
		readyCommand(),
		versionCommand(),
		completionCommand(),
		kvCommand(),
		tellerCommand(),
		coordinatorCommand(),
		benchDriverCommand(),
	}
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	os.Exit(run(ctx, os.Args[1:], os.Stdout, os.Stderr))
}

// run takes the arguments after the program's name, and returns the exit code.
func run(ctx context.Context, args []string, stdout, stderr io.Writer) int {
	if len(args) > 0 && args[0] == completeRequest {
		printCompletions(stdout, commands(), args[1:])
		return 0
	}
	out := &trackingWriter{Writer: stdout}
	app := &cli.App{
		Name:      "pcnode",
		HelpName:  "pcnode",
		Usage:     "commit across databases, and free their locks when a coordinator dies",
		UsageText: "pcnode COMMAND [options]",
		Description: `Example:
  pcnode dev --resource a=postgres://localhost/a --resource b=postgres://localhost/b
  pcnode exec --config cluster/client.toml a='UPDATE ...' b='UPDATE ...'

Exit codes: 0 success or committed, 1 failed or aborted, 2 wrong usage or
configuration, 3 outcome unknown.`,
		Commands:                  commands(),
		Flags:                     []cli.Flag{versionFlag()},
		Action:                    needCommand,
		OnUsageError:              onUsageError,
		ExitErrHandler:            func(*cli.Context, error) {}, // the default exits without running deferred calls
		DisableSliceFlagSeparator: true,                         // URLs hold commas
		Writer:                    out,
		ErrWriter:                 stderr,
	}
	checkUsage(app.Commands)
	line := parseCommandLine(app.Commands, args).withVersionCommand()
	err := app.RunContext(ctx, line.ordered())
	if err == nil {
		return 0
	}
	return reportFailure(err, stdout, stderr, line.wantsJSON() && !out.written)
}
