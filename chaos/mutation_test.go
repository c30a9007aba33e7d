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

	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
)

// A catch is a command that must fail on a bug, and what it must then say.
type catch struct {
	layer string
	args  []string // of the probe, of pcnode for chaos, or of `go test` for the unit layer
	says  string   // a regular expression
	long  bool     // it runs only in the long suite
}

// slowly is for a bug that takes hundreds of seeds to show.
func (c catch) slowly() catch {
	c.long = true
	return c
}

func byCheck(model, says string) catch {
	return catch{"check", []string{"check", model}, says, false}
}

func bySim(says string) catch {
	return catch{"sim", []string{"sim"}, says, false}
}

// The seed fixes the faults and not their timing, so byChaos runs only in the long
// suite, and gets several tries.
func byChaos(says string) catch {
	return catch{"chaos", strings.Fields("chaos --seed 273 --duration 1s --settle 2s --min-committed 1"), says, true}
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
		"a session is ended before its transaction is decided", "internal/core/replica/victims.go",
		"v.decided = r.haveDecided(v.id)", "v.decided = true",
		[]catch{bySim("without its locks")},
	},
	{
		"a reply leaves before the sync, in the acceptor", "acceptor/acceptor.go",
		"r.MBal != m.Bal || fresh > 0", "r.MBal != m.Bal",
		[]catch{byCheck("ProductionStepwise", "violated"), bySim("invariant 3")},
	},
	{
		"a reply leaves before the sync, in the replica", "internal/core/replica/accept.go",
		"r.table.writeNow(r.now, t)", "r.table.writeLater(r.now, t)",
		[]catch{bySim("invariant 3")},
	},
	{
		"a reply leaves before the sync, in the node", "internal/node/loop.go",
		"crashpoint.Reach(crashpoint.BeforeSync)", "n.send(out.Sends); out.Sends = nil",
		[]catch{{"unit", []string{"./internal/node", "-run", "FailedWrite"}, "a node that cannot write answered", false}},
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
		[]catch{byCheck("ProductionStray", "violated"), bySim("committed, and it must be aborted")},
	},
	{
		"the sweep is off", "rm/sweep.go",
		"if s.listing || now <", "if true || now <",
		[]catch{bySim("AC5"), byChaos("unresolved: ")},
	},
	{
		"any database's listing shows a branch finished", "internal/core/sweep/evidence.go",
		"l.Store == m.Store && m.Store != 0", "true",
		[]catch{bySim("for finished|as lost")},
	},
	{
		"a clone's listing shows a branch finished", "internal/core/replica/sweep.go",
		"t.waitsFor(m, name)", "t.waitsFor(m, m.Resource) && name != \"\"",
		[]catch{bySim("for finished|as lost")},
	},
	{
		"a listing from before the decision shows a branch finished", "rm/sweep.go",
		" && s.lastBegun > decidedAt", "",
		[]catch{
			{"unit", []string{"./rm", "-run", "WhatShowsABranchFinished"}, "not begun after the event", false},
			bySim("for finished|as lost").slowly(),
		},
	},
	{
		"a node votes below its fence", "internal/core/replica/accept.go",
		"case id.DeadlineMs() < r.state.FenceMs:", "case false:",
		[]catch{bySim("below its fence")},
	},
	{
		"a local watermark passes a commit that the peers lack", "internal/core/replica/forget.go",
		" && t.keptBy&r.others() == r.others()", "",
		[]catch{bySim("watermark has passed").slowly()},
	},
	{
		"a node says that it keeps a commit before the sync", "internal/core/replica/forget.go",
		"if t.dirty {", "if false {",
		[]catch{bySim("invariant 3")},
	},
	{
		"an unfinished commit is forgotten", "internal/core/replica/forget.go",
		"t == nil || !t.Unfinished()", "t == nil || true",
		[]catch{bySim("AC1|has forgotten")},
	},
	{
		"a new member acts before it has caught up", "internal/core/replica/accept.go",
		"id.DeadlineMs() > r.transfer.frontierMs", "true",
		[]catch{bySim("invariant 2|AC1").slowly()},
	},
	{
		"a new member copies from a minority", "internal/core/replica/transfer.go",
		"previous[len(previous)/2]", "previous[0]",
		[]catch{bySim("invariant 2|AC1|watermark has passed").slowly()},
	},
	{
		"a copied vote counts as the new member's own", "leader/decide.go",
		"if m.Tx.Epoch >= m.Epoch || a.Bal == m.MBal {", "if true {",
		[]catch{byCheck("MembersReplace", "violated")},
	},
	{
		"two changes of membership both win", "internal/core/replica/change.go",
		"{e.highest.Nodes, e.requested,", "{e.requested, e.highest.Nodes,",
		[]catch{bySim("invariant 7").slowly()},
	},
	{
		"an old copy of a store votes", "internal/core/replica/stalecheck.go",
		"s.confirmedBy.IsMajority(r.nodes) && ", "",
		[]catch{bySim("invariant 8")},
	},
	{
		"a listing that the standbys have not confirmed shows a branch finished", "internal/core/sweep/finished.go",
		"finding == Finished && s.last.Tentative", "false",
		[]catch{bySim("for finished")},
	},
	{
		"a former primary's listing shows a branch finished", "internal/core/sweep/evidence.go",
		"origin.Term == h.Term || origin.Term == 0) {\n\t\tif h.Position < origin.Position", "origin.Term >= h.Term || origin.Term == 0) {\n\t\tif false",
		[]catch{bySim("for finished")},
	},
	{
		"a branch that a lagging standby never had counts as finished", "internal/core/sweep/evidence.go",
		"descends && ancestor.End < origin.Position", "descends && ancestor.End < 0",
		[]catch{bySim("for finished")},
	},
	{
		"a forgotten branch that has come back rolls back", "internal/core/sweep/sweep.go",
		"preexisting[xid.Tx] = true", "preexisting[xid.Tx] = false",
		[]catch{bySim("aborted, and it must be committed")},
	},
	{
		"a node that has deleted a record says that it had none", "internal/core/replica/archive.go",
		":= archived || m.Tx", ":= archived || true || m.Tx",
		[]catch{bySim("aborted, and it must be committed")},
	},
	{
		"a branch from a long outage is left to the operator", "internal/core/replica/archive.go",
		":= archived || m.Tx", ":= archived && false || m.Tx",
		[]catch{bySim("cannot have come back").slowly()},
	},
	{
		"a URL of another database takes an old one's place", "internal/core/replica/retire.go",
		" || !r.leadsTo(next, r.sweeps[old].Last().Store)", "",
		[]catch{bySim("since before its last listing").slowly()},
	},
	{
		"the gateway takes a failed listing for finished", "internal/core/gateway/branch.go",
		"// The branch is left to the nodes.", "b.acknowledged = true",
		[]catch{bySim("for finished")},
	},
	{
		"salvage takes an absent branch for one that never prepared", "internal/core/salvage/judge.go",
		"default:\n\t\treturn Absent", "default:\n\t\treturn j.weighSerial(m, db, wire.Aborted)",
		[]catch{bySim("salvage (calls it proved|finds a contradiction)")},
	},
	{
		"salvage trusts a serial on a server that may have been restored", "internal/core/salvage/judge.go",
		"db.StartedMs == 0 || db.StartedMs >= j.Tx.StartMs", "false",
		[]catch{bySim("salvage calls it proved")},
	},
	{
		"the node passes a constant boot count", "internal/node/admission.go",
		"Self: n.identity.Store, Boot: n.store.Boot()", "Self: n.identity.Store, Boot: 1",
		[]catch{{"unit", []string{"./internal/node", "-run", "NoBallotIsUsedAgain"}, "and again at start", false}},
	},
	{
		"a new member is sent records before the epoch is durable", "internal/core/replica/transfer.go",
		" || r.durable.Members.Epoch != m.Epoch", "",
		[]catch{{"unit", []string{"./internal/core/replica", "-run", "NewMemberGetsEveryVote"}, "lacks votes that were acknowledged", false}},
	},
}

// Each bug is compiled into the production code through an overlay, so the product
// has no switch for it.
func TestPlantedBugsAreCaught(t *testing.T) {
	for _, bug := range bugs {
		t.Run(bug.name, func(t *testing.T) {
			dir := t.TempDir()
			overlay := plant(t, dir, bug.file, bug.right, bug.wrong)
			for _, c := range bug.caught {
				if c.long && !testenv.Long() {
					continue
				}
				binary := c.build(t, dir, overlay)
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

// build returns the layer's program, with the bug in it.
func (c catch) build(t *testing.T, dir, overlay string) string {
	t.Helper()
	program := "./chaos/internal/probe"
	if c.layer == "chaos" {
		program = "./cmd/pcnode"
	}
	binary := filepath.Join(dir, filepath.Base(program))
	if _, err := os.Stat(binary); err != nil && c.layer != "unit" {
		if out, err := inRoot("go", "build", "-overlay", overlay, "-ldflags=-s -w", "-o", binary, program).CombinedOutput(); err != nil {
			t.Fatalf("the bug does not compile: %v\n%s", err, out)
		}
	}
	return binary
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
