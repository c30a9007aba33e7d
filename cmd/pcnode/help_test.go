package main

import (
	"flag"
	"io"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/urfave/cli/v2"
)

var (
	exampleLine = regexp.MustCompile(`(?m)^ +(?:eval "\$\(|\w+=\S+ )*pcnode ([^|)#\n]*)`)
	exampleWord = regexp.MustCompile(`(?:'[^']*'|"[^"]*"|\S)+`)
)

// Every example must parse: its command exists, and takes those flags, values and arguments.
func TestEveryCommandHasAnExampleThatParses(t *testing.T) {
	var visit func(path []string, subcommands []*cli.Command)
	visit = func(path []string, subcommands []*cli.Command) {
		help := inProcess(t, append(slices.Clone(path), "--help")...).expect(t, 0).stdout
		_, examples, _ := strings.Cut(help, "Example")
		shown := false
		for _, match := range exampleLine.FindAllStringSubmatch(examples, -1) {
			line := parseCommandLine(commands(), exampleWord.FindAllString(match[1], -1))
			shown = shown || len(line.path) >= len(path) && slices.Equal(line.path[:len(path)], path)
			checkExample(t, match[1], line)
		}
		if !shown {
			t.Errorf("the help of %q has no example of it:\n%s", path, help)
		}
		for _, sub := range subcommands {
			if !sub.Hidden {
				visit(append(slices.Clone(path), sub.Name), sub.Subcommands)
			}
		}
	}
	visit(nil, commands())
}

func checkExample(t *testing.T, text string, line commandLine) {
	t.Helper()
	command := &cli.Command{Subcommands: commands()}
	for _, name := range line.path {
		command = command.Command(name)
	}
	flags := flag.NewFlagSet("", flag.ContinueOnError)
	flags.SetOutput(io.Discard)
	for _, f := range command.VisibleFlags() {
		noError(t, f.Apply(flags))
	}
	for _, use := range line.flags {
		if err := flags.Parse(use.words); err != nil {
			t.Errorf("pcnode %s: %v", text, err)
		}
	}
	if command.Action == nil || len(line.operands) > 0 && command.ArgsUsage == "" {
		t.Errorf("pcnode %s: no such command, or it takes no arguments", text)
	}
}
