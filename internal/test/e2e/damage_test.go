package e2e

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/lab/bank"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
)

// byHand finishes the one branch that is prepared on a server, and returns its name.
func (r *rig) byHand(server int, verb string) string {
	r.t.Helper()
	gids := r.prepared(server)
	if len(gids) != 1 {
		r.t.Fatalf("%q are prepared, want one", gids)
	}
	r.sql(server, verb+" PREPARED '"+gids[0]+"'")
	return gids[0]
}

func TestABranchFinishedByHand(t *testing.T) {
	r := newRig(t, 1)
	// whileDown finishes a branch when the node cannot see it happen.
	whileDown := func(verb string) string {
		teller, _ := r.teller(r.ClientConfig(), never, bank.AfterDecision)
		r.Node(0).Kill()
		teller.Kill()
		defer r.revive()
		return r.byHand(0, verb)
	}
	// beforeVotes finishes a branch that the node has only ever seen in listings.
	beforeVotes := func(verb string) string {
		teller, _ := r.teller(r.ClientConfig(), never, bank.BeforeVotes)
		prepared := time.Now()
		pcnodetest.Eventually(t, "it is in doubt", func() bool { return time.Since(prepared) > 1500*time.Millisecond && r.statusOf(0).InDoubt == 1 })
		defer teller.Kill()
		return r.byHand(0, verb)
	}

	// Examinations keep their order, so a report shows that those before it were silent.
	for _, c := range []struct {
		finish                        func(string) string
		agrees, harms, outcome, found string
	}{
		{whileDown, "COMMIT", "ROLLBACK", "committed", "aborted"},
		{beforeVotes, "ROLLBACK", "COMMIT", "aborted", "committed"},
	} {
		earlier := len(r.linesOf(0, "DAMAGE"))
		var xid string
		for _, verb := range []string{c.agrees, c.harms} {
			xid = c.finish(verb)
			pcnodetest.Eventually(t, "the rest is finished", func() bool { return len(r.prepared(0, 1)) == 0 && r.statusOf(0).InDoubt == 0 })
		}
		pcnodetest.Eventually(t, "the damage is counted", func() bool { return int(r.statusOf(0).Resources[0].Damaged) > earlier })
		lines := r.linesOf(0, "DAMAGE")[earlier:]
		missing := slices.DeleteFunc(
			[]string{`"ERROR"`, `"` + xid + `"`, `"outcome":"` + c.outcome, `"found":"` + c.found, "by hand"},
			func(part string) bool { return strings.Contains(lines[0], part) })
		if len(lines) != 1 || len(missing) > 0 {
			t.Fatalf("%s by hand is reported as %q, which lacks %q", c.harms, lines, missing)
		}
	}
	if s, lines := r.statusOf(0), r.linesOf(0, "DAMAGE"); s.Resources[0].Damaged != 2 || s.Resources[1].Damaged != 0 || len(lines) != 2 {
		t.Errorf("the status is %+v, and the log has %q", s.Resources, lines)
	}
}
