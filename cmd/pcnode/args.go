package main

import (
	"slices"
	"strconv"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
)

// A commandLine is the arguments, sorted by kind. urfave/cli stops reading flags at
// the first operand, so the line is sorted to let users put flags anywhere.
type commandLine struct {
	path     []string // the command and its subcommands
	flags    []flagUse
	operands []string
}

// A flagUse is one appearance of a flag on the command line.
type flagUse struct {
	name  string
	words []string // as typed: the flag, and its value if that is a separate word
	// incomplete is set if the line ended before the flag's value.
	incomplete bool
}

func parseCommandLine(commands []*cli.Command, args []string) commandLine {
	var line commandLine
	current := &cli.Command{Subcommands: commands}
	for i := 0; i < len(args); i++ {
		arg := args[i]
		switch sub := current.Command(arg); {
		case arg == "--":
			line.operands = append(line.operands, args[i+1:]...)
			return line
		case len(arg) > 1 && arg[0] == '-':
			name, _, hasValue := strings.Cut(strings.TrimLeft(arg, "-"), "=")
			use := flagUse{name: name, words: []string{arg}}
			if f := findFlag(current, name); !hasValue && f != nil && f.TakesValue() {
				use.incomplete = i+1 == len(args)
				if !use.incomplete {
					i++
					use.words = append(use.words, args[i])
				}
			}
			line.flags = append(line.flags, use)
		case sub != nil && len(line.operands) == 0:
			line.path = append(line.path, arg)
			current = sub
		default:
			line.operands = append(line.operands, arg)
		}
	}
	return line
}

// findFlag looks in the subcommands too, since a flag may come before its command.
func findFlag(c *cli.Command, name string) cli.DocGenerationFlag {
	for _, f := range c.Flags {
		if f, ok := f.(cli.DocGenerationFlag); ok && slices.Contains(f.Names(), name) {
			return f
		}
	}
	for _, sub := range c.Subcommands {
		if f := findFlag(sub, name); f != nil {
			return f
		}
	}
	return nil
}

// withVersionCommand turns `pcnode --version` into `pcnode version`.
func (l commandLine) withVersionCommand() commandLine {
	rest := slices.DeleteFunc(slices.Clone(l.flags), func(f flagUse) bool { return f.name == "version" })
	if len(l.path) == 0 && len(rest) < len(l.flags) {
		l.path = []string{"version"}
		l.flags = rest
	}
	return l
}

// ordered returns the line in the order that urfave/cli needs: commands, flags, operands.
func (l commandLine) ordered() []string {
	args := append([]string{"pcnode"}, l.path...)
	if slices.ContainsFunc(l.flags, func(f flagUse) bool { return f.name == "help" || f.name == "h" }) {
		return append(args, "--help")
	}
	// If the command is unknown, its flags are left out, so that the error is about the command.
	if len(l.path) > 0 || len(l.operands) == 0 {
		for _, f := range l.flags {
			args = append(args, f.words...)
			if f.incomplete {
				return args // anything further would be taken for its value
			}
		}
	}
	return append(append(args, "--"), l.operands...)
}

// wantsJSON reports whether the line sets --json. It does not ask urfave/cli, because
// the error for a line that does not parse must be JSON too.
func (l commandLine) wantsJSON() bool {
	wanted := false
	for _, f := range l.flags {
		if f.name == "json" {
			_, value, hasValue := strings.Cut(f.words[0], "=")
			set, _ := strconv.ParseBool(value)
			wanted = set || !hasValue
		}
	}
	return wanted
}

// checkUsage makes every command report wrong usage alike. A command takes
// arguments only if it has an ArgsUsage.
func checkUsage(commands []*cli.Command) {
	for _, command := range commands {
		command.OnUsageError = onUsageError
		command.HideHelpCommand = true
		checkUsage(command.Subcommands)
		action := command.Action
		switch {
		case action == nil:
			command.Action = needCommand
		case command.ArgsUsage == "":
			command.Action = func(c *cli.Context) error {
				if c.Args().Present() {
					return usageErrorf(c, "%s takes options, but no arguments", command.Name)
				}
				return action(c)
			}
		}
	}
}

func onUsageError(c *cli.Context, err error, _ bool) error {
	unknown, ok := strings.CutPrefix(err.Error(), "flag provided but not defined: -")
	if !ok {
		return usageErrorf(c, "%s", strings.NewReplacer("flag -", "--", ": -", ": --").Replace(err.Error()))
	}
	known := []string{"help"}
	for _, f := range c.Command.VisibleFlags() {
		known = append(known, f.Names()[0])
	}
	return usageErrorf(c, "unknown option --%s; the nearest valid one is --%s", unknown, config.Nearest(unknown, known))
}

// needCommand is the action of whatever has only subcommands.
func needCommand(c *cli.Context) error {
	var known []string
	for _, command := range c.Command.VisibleCommands() {
		known = append(known, command.Name)
	}
	if name := c.Args().First(); config.CheckName(name) == nil {
		return usageErrorf(c, "unknown command %q; the nearest valid one is %q", name, config.Nearest(name, known))
	}
	return usageErrorf(c, "a command is needed: %s", strings.Join(known, ", "))
}
