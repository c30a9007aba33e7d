// Command probe is the model checker and the simulator alone, for the test that
// plants bugs: it builds in a fraction of the time that pcnode does.
//
//	probe check MODEL
//	probe sim
//
// It prints the first violation and exits with 1, or exits with 0 if it finds none.
package main

import (
	"context"
	"fmt"
	"os"

	"github.com/paxoscommit/paxoscommit/chaos/internal/catalog"
	"github.com/paxoscommit/paxoscommit/chaos/internal/explore"
	"github.com/paxoscommit/paxoscommit/chaos/internal/sim"
)

const seeds = 3000

func main() {
	find := simulate
	if os.Args[1] == "check" {
		find = func() string { return check(os.Args[2]) }
	}
	if violation := find(); violation != "" {
		fmt.Println(violation)
		os.Exit(1)
	}
}

func simulate() string {
	for seed := range uint64(seeds) {
		if r := sim.Run(seed, nil); r.Violation != "" {
			return fmt.Sprintf("seed %d, %s", seed, r.Violation)
		}
	}
	return ""
}

func check(name string) string {
	entry, err := catalog.Find(name)
	must(err)
	model, _, err := entry.Build(catalog.Size{})
	must(err)
	result, err := model.Check(context.Background(), explore.Options{})
	must(err)
	for _, f := range result.Findings {
		if f.Verdict == explore.Violated {
			return "violated: " + f.Property
		}
	}
	return ""
}

func must(err error) {
	if err != nil {
		panic(err)
	}
}
