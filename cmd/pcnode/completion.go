package main

import (
	"embed"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"
)

// completeRequest, as the first argument, is how the scripts ask what may come next.
// It never reaches urfave/cli, whose own completion runs the command after a "--".
const completeRequest = "__complete"

//go:embed completion.bash completion.zsh completion.fish
var completionScripts embed.FS

func completionCommand() *cli.Command {
	return &cli.Command{
		Name:      "completion",
		Usage:     "print the script that completes commands in a shell",
		ArgsUsage: "bash|zsh|fish",
		Description: `Put one of these lines in ~/.bashrc, in ~/.zshrc after compinit, or in config.fish.

Examples:
  eval "$(pcnode completion bash)"
  eval "$(pcnode completion zsh)"
  pcnode completion fish | source`,
		Action: func(c *cli.Context) error {
			script, err := completionScripts.ReadFile("completion." + c.Args().First())
			if err != nil || c.NArg() != 1 {
				return usageErrorf(c, "name one of %s", c.Command.ArgsUsage)
			}
			_, err = c.App.Writer.Write(script)
			return err
		},
	}
}

// printCompletions takes the words up to the cursor, of which the last may be empty.
// It prints "files", "directories" or "words", and for the last a line for each
// candidate: the word, a tab, and what it does.
func printCompletions(w io.Writer, commands []*cli.Command, words []string) {
	typed := ""
	if n := len(words); n > 0 {
		typed, words = words[n-1], words[:n-1]
	}
	optionsEnded := slices.Contains(words, "--")
	if name, _, hasValue := strings.Cut(typed, "="); hasValue && strings.HasPrefix(name, "-") && !optionsEnded {
		words = append(slices.Clone(words), name)
	}
	line := parseCommandLine(commands, words)
	command := &cli.Command{Subcommands: commands, Flags: []cli.Flag{versionFlag()}}
	for _, name := range line.path {
		command = command.Command(name)
	}
	if n := len(line.flags); n > 0 && line.flags[n-1].incomplete {
		fmt.Fprintln(w, valueKind(findFlag(command, line.flags[n-1].name)))
		return
	}

	fmt.Fprintln(w, "words")
	offer := func(word, usage string) {
		if strings.HasPrefix(word, typed) {
			fmt.Fprintf(w, "%s\t%s\n", word, strings.ReplaceAll(usage, "`", ""))
		}
	}
	switch {
	case strings.HasPrefix(typed, "-") && !optionsEnded:
		for _, f := range command.VisibleFlags() {
			if f, ok := f.(cli.DocGenerationFlag); ok {
				offer("--"+f.Names()[0], f.GetUsage())
			}
		}
		offer("--help", "show help")
	case len(line.operands) > 0:
	case choices.MatchString(command.ArgsUsage):
		for choice := range strings.SplitSeq(command.ArgsUsage, "|") {
			offer(choice, "")
		}
	case !optionsEnded:
		for _, sub := range command.VisibleCommands() {
			offer(sub.Name, sub.Usage)
		}
	}
}

// choices matches the ArgsUsage of a command that takes one of a few words.
var choices = regexp.MustCompile(`^[a-z-]+(\|[a-z-]+)+$`)

// valueKind says what the shell should offer as a flag's value. It goes by the
// placeholder that the flag's help shows.
func valueKind(f cli.DocGenerationFlag) string {
	switch usage := f.GetUsage(); {
	case strings.Contains(usage, "`FILE`"):
		return "files"
	case strings.Contains(usage, "`DIRECTORY`"):
		return "directories"
	default:
		return "words"
	}
}
