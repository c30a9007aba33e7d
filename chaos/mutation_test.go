package chaos_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

// A catch is a command that must fail on a bug, and what it must then say.
type catch struct {
	layer string
	args  []string // of pcnode, or of `go test` for the unit layer
	says  string   // a regular expression
}

func byCheck(model, says string) catch {
	return catch{"check", []string{"check", "--model", model}, says}
}

func bySim(says string) catch {
	return catch{"sim", []string{"chaos", "sim", "--seed", "0", "--runs", "3000"}, says}
}

// The seed fixes the faults and not their timing, so byChaos runs only in the long
// suite, and gets several tries.
func byChaos(says string) catch {
	return catch{"chaos", strings.Fields("chaos --seed 273 --duration 1s --settle 2s --min-committed 1"), says}
}

var bugs = []struct {
	name, file, right, wrong string
	caught                   []catch
}{
	{
		"phase 1b reports a constant ballot", "acceptor/acceptor.go",
		"wire.Phase1b{Tx: r.Tx, MBal: r.MBal,", "wire.Phase1b{Tx: r.Tx, MBal: ballot.Ballot{Round: 42},",
		[]catch{byCheck("ProductionNodeDead", "violated.*AC5"), bySim("invariant 3")},
	},
	{
		"Decide mixes ballots", "leader/decide.go",
		"c.Bal == a.Bal && c.Vote.Equal(a.Vote)", "c.Vote.Equal(a.Vote)",
		[]catch{byCheck("ProductionBallots", "violated"), bySim("AC1")},
	},
	{
		"a leader ignores the accepted value", "leader/decide.go",
		"if best == nil {", "if true {",
		[]catch{byCheck("ProductionStepwise", "violated"), bySim("invariant 2"), byChaos("atomicity: ")},
	},
	{
		"an acceptor ignores its promise", "acceptor/acceptor.go",
		"if m.Bal.Less(r.MBal) {", "if false {",
		[]catch{byCheck("ProductionStepwise", "violated"), bySim("promise")},
	},
	{
		"a reply leaves before the sync, in the acceptor", "acceptor/acceptor.go",
		"r.MBal != m.Bal || fresh > 0", "r.MBal != m.Bal",
		[]catch{byCheck("ProductionStepwise", "violated"), bySim("invariant 3")},
	},
	{
		"a reply leaves before the sync, in the replica", "internal/replica/accept.go",
		"r.table.force(r.now, t)", "r.table.note(r.now, t)",
		[]catch{bySim("invariant 3")},
	},
	{
		"a reply leaves before the sync, in the node", "internal/node/loop.go",
		"crashpoint.Reach(crashpoint.BeforeSync)", "n.send(out.Sends); out.Sends = nil",
		[]catch{{"unit", []string{"./internal/node", "-run", "FailedWrite"}, "a node that cannot write answered"}},
	},
	{
		"a minority counts as a majority", "ballot/majority.go",
		".Len() > n/2", ".Len() >= max(n/2, 1)",
		[]catch{byCheck("ProductionNoFault", "violated"), bySim("AC1")},
	},
	{
		"a ballot is reused after a restart", "ballot/ballot.go",
		"Ballot{Node: node, Boot: boot}", "Ballot{Node: node}",
		[]catch{byCheck("ProductionRestart", "violated"), bySim("invariant 4")},
	},
	{
		"an RM aborts alone after voting prepared", "rm/branch.go",
		"RMChooseToAbort() (wire.Vote, bool) {\n\tif b.state != Working {", "RMChooseToAbort() (wire.Vote, bool) {\n\tif b.state > Prepared {",
		[]catch{byCheck("ProductionStepwise", "violated"), bySim("invariant 5|AC1")},
	},
	{
		"an RM commits whatever the outcome", "rm/branch.go",
		"RMRcvAbortMsg() { b.state = Aborted }", "RMRcvAbortMsg() { b.state = Committed }",
		[]catch{byCheck("ProductionStepwise", "violated"), bySim("AC1"), byChaos("atomicity: ")},
	},
	{
		"a branch off the roster commits", "rm/branch.go",
		"return m.Branch == b.id", "return true",
		[]catch{byCheck("ProductionStray", "violated"), bySim("invariant 6")},
	},
	{
		"the sweep is off", "rm/sweep.go",
		"if s.listing || now <", "if true || now <",
		[]catch{bySim("AC5"), byChaos("unresolved: ")},
	},
	{
		"any store's listing shows a branch finished", "rm/sweep.go",
		" && s.last.Store == m.Store", "",
		[]catch{bySim("for finished")},
	},
	{
		"a clone's listing shows a branch finished", "internal/replica/sweep.go",
		"m.Resource == r.cfg.Resources[resource] && ", "",
		[]catch{bySim("for finished")},
	},
	{
		"a listing from before the decision shows a branch finished", "rm/sweep.go",
		" && s.lastBegun > decidedAt", "",
		[]catch{bySim("for finished")},
	},
}

// Each bug is compiled into the production code through an overlay, so the product
// has no switch for it.
func TestPlantedBugsAreCaught(t *testing.T) {
	for _, bug := range bugs {
		t.Run(bug.name, func(t *testing.T) {
			dir := t.TempDir()
			overlay, binary := plant(t, dir, bug.file, bug.right, bug.wrong), filepath.Join(dir, "pcnode")
			if out, err := inRoot("go", "build", "-overlay", overlay, "-ldflags=-s -w", "-o", binary, "./cmd/pcnode").CombinedOutput(); err != nil {
				t.Fatalf("the bug does not compile: %v\n%s", err, out)
			}
			for _, c := range bug.caught {
				if c.layer == "chaos" && os.Getenv("PCNODE_TEST_LONG") != "1" {
					continue
				}
				said, err := c.try(dir, binary, overlay)
				for tries := 1; err != nil && c.layer == "chaos" && tries < 5; tries++ {
					said, err = c.try(dir, binary, overlay)
				}
				if err != nil {
					t.Error(err)
				}
				t.Logf("%s: %s", c.layer, said)
			}
		})
	}
}

// try returns the line in which the layer named the bug.
func (c catch) try(dir, binary, overlay string) (said []byte, err error) {
	cmd := inRoot(binary, c.args...)
	if c.layer == "unit" {
		cmd = inRoot("go", append([]string{"test", "-overlay", overlay}, c.args...)...)
	}
	cmd.Env = append(os.Environ(), "TMPDIR="+dir) // a failed chaos run keeps its files
	out, err := cmd.CombinedOutput()
	exit, _ := errors.AsType[*exec.ExitError](err)
	if said = regexp.MustCompile(`.*(` + c.says + `).*`).Find(out); exit == nil || exit.ExitCode() != 1 || said == nil {
		return nil, fmt.Errorf("%s did not fail with %q (%s):\n%s", c.layer, c.says, cmd.ProcessState, out)
	}
	return said, nil
}

func inRoot(name string, args ...string) *exec.Cmd {
	cmd := exec.Command(name, args...)
	cmd.Dir = ".."
	return cmd
}

// plant writes a copy of the file with the bug in it, and returns the overlay.
func plant(t *testing.T, dir, file, right, wrong string) string {
	t.Helper()
	path, err := filepath.Abs(filepath.Join("..", file))
	if err != nil {
		t.Fatal(err)
	}
	source, err := os.ReadFile(path)
	if n := strings.Count(string(source), right); err != nil || n != 1 {
		t.Fatalf("%s has %q %d times, want once (%v)", file, right, n, err)
	}
	planted, overlay := filepath.Join(dir, "planted.go"), filepath.Join(dir, "overlay.json")
	replace, err := json.Marshal(map[string]any{"Replace": map[string]string{path: planted}})
	err = errors.Join(err,
		os.WriteFile(planted, []byte(strings.Replace(string(source), right, wrong, 1)), 0o600),
		os.WriteFile(overlay, replace, 0o600))
	if err != nil {
		t.Fatal(err)
	}
	return overlay
}
