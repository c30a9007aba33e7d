package main

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/urfave/cli/v2"

	"github.com/paxoscommit/paxoscommit/internal/test/manualtest"
)

func TestTheManualsCommandsExist(t *testing.T) {
	mention, seen := regexp.MustCompile("(?m)(?:^|[`/\"(])pcnode ([a-z][^`\n|&#;\")]*)"), 0
	for _, path := range manualtest.Paths(t) {
		page := manualtest.Read(t, path)
		for _, m := range mention.FindAllStringSubmatch(page.Prose()+strings.Join(page.Blocks("sh"), ""), -1) {
			seen++
			line, command := parseCommandLine(commands(), strings.Fields(m[1])), &cli.Command{Subcommands: commands()}
			for _, name := range line.path {
				command = command.Command(name)
			}
			if command.Action == nil && len(line.operands) > 0 {
				t.Errorf("%s: no such command: pcnode %s", path, m[1])
			}
			for _, use := range line.flags {
				if use.name != "help" && !slices.ContainsFunc(command.Flags, func(f cli.Flag) bool { return slices.Contains(f.Names(), use.name) }) {
					t.Errorf("%s: no flag --%s: pcnode %s", path, use.name, m[1])
				}
			}
		}
	}
	if seen < len(commands()) {
		t.Errorf("found only %d commands in the manual", seen)
	}
}
