package e2e

import (
	"encoding/json"
	"slices"
	"strings"
)

// A listedCase is a branch that `tx list` shows to need an operator.
type listedCase struct{ Resource, Kind string }

type listedTx struct {
	ID, Outcome string
	Cases       []listedCase
}

// printed decodes a command's JSON, whatever its exit code.
func (f *failover) printed(line string, result any) {
	f.t.Helper()
	c := f.spawn(f.ClientConfig(), line+" --json")
	c.wait()
	if err := json.Unmarshal(c.stdout.Bytes(), result); err != nil {
		f.t.Fatalf("%s: %v\n%s%s", line, err, &c.stdout, c.said())
	}
}

// listed returns what `tx list` shows, and whether a majority of the nodes answered.
func (f *failover) listed() (all []listedTx, answered bool) {
	f.t.Helper()
	var list struct {
		Transactions []listedTx
		Gaps         []string
	}
	f.printed("tx list", &list)
	return list.Transactions, !slices.ContainsFunc(list.Gaps, func(gap string) bool { return strings.Contains(gap, "majority") })
}

func (f *failover) hasCase(p *payment, kind string) bool {
	f.t.Helper()
	all, _ := f.listed()
	return slices.ContainsFunc(all, func(tx listedTx) bool { return tx.ID == p.id && slices.Contains(tx.Cases, listedCase{p.credits, kind}) })
}

func (f *failover) awaitNothingListed() {
	f.t.Helper()
	var left []listedTx
	defer func() {
		if len(left) > 0 {
			f.t.Logf("still listed: %+v", left)
		}
	}()
	f.await("nothing is in doubt", func() (answered bool) {
		left, answered = f.listed()
		return answered && len(left) == 0 && f.Status(f.ctx()).InDoubt == 0
	})
}

// counted returns how many branches of a resource `status` reports as held, and as damaged.
func (f *failover) counted(resource string) (held, damaged int) {
	f.t.Helper()
	var status struct {
		Resources []struct {
			Name    string
			Held    int `json:"held_branches"`
			Damaged int `json:"damaged_branches"`
		}
	}
	f.printed("status", &status)
	for _, r := range status.Resources {
		if r.Name == resource {
			return r.Held, r.Damaged
		}
	}
	return 0, 0
}

// heldMetric returns the highest count of a resource's held branches that any node exports.
func (f *failover) heldMetric(resource string) (most int) {
	f.t.Helper()
	for i := range f.Len() {
		// A series that is missing counts as zero.
		count := f.api.scrape(i).values[`pcnode_resource_held_branches{resource="`+resource+`"}`]
		most = max(most, int(count))
	}
	return most
}

const closeReason = "checked-against-the-ledger"

func closeCommand(p *payment, outcome string) string {
	return "tx close " + p.id + " --resource " + p.credits + " --as " + outcome + " --reason " + closeReason
}

// tryToClose runs the command as an administrator, and again if the nodes were too slow to answer it.
func (f *failover) tryToClose(p *payment, outcome string) (exit int, said string, repeated bool) {
	f.t.Helper()
	f.await("the nodes answer tx close", func() bool {
		c := f.operate(closeCommand(p, outcome))
		exit, said = c.wait(), c.said()
		unanswered := strings.Contains(said, "no majority") || strings.Contains(said, "has not answered")
		repeated = repeated || unanswered
		return !unanswered
	})
	return exit, said, repeated
}

func (f *failover) refusesToClose(p *payment, outcome, why string) {
	f.t.Helper()
	if exit, said, _ := f.tryToClose(p, outcome); exit != 1 || !strings.Contains(said, why) {
		f.t.Fatalf("closing %s as %s exited with %d, want 1 and %q: %s", p.account, outcome, exit, why, said)
	}
}

// closeAsCommitted closes a payment's case, which only an administrator may do, and which the nodes must log.
func (f *failover) closeAsCommitted(p *payment) {
	f.t.Helper()
	f.spawn(f.ClientConfig(), closeCommand(p, "committed")).exits(2, "admin.toml")
	if f.logs(closeReason, p.id) {
		f.t.Fatalf("the case of %s was closed already", p.account)
	}
	// A try that got no answer may have left the next one nothing to close.
	if exit, said, repeated := f.tryToClose(p, "committed"); exit != 0 && !repeated {
		f.t.Fatalf("closing %s exited with %d: %s", p.account, exit, said)
	}
	f.await("the nodes log it", func() bool { return f.logs(closeReason, p.id, `"`+p.credits+`"`, "committed") })
}
