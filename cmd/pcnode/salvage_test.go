package main

import (
	"encoding/json"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/base/transport"
	"github.com/paxoscommit/paxoscommit/internal/lab/bank"
	"github.com/paxoscommit/paxoscommit/internal/ops/nodeinfo"
	"github.com/paxoscommit/paxoscommit/internal/ops/salvage"
	"github.com/paxoscommit/paxoscommit/internal/ops/status"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A wreck is a shop that is to lose n1 and n2.
type wreck struct {
	shop
	admin   tool
	tellers map[string]*bank.Teller // by transaction
	account map[string]string       // of each transaction
}

// halt starts a transfer of its own account, and returns its id once it has stopped at the point.
func (w *wreck) halt(t *testing.T, file tool, point bank.HaltPoint) (id string) {
	t.Helper()
	account := fmt.Sprintf("account %03d", len(w.account))
	teller, err := bank.StartTeller(pcnodetest.Binary(t), bank.Transfer{
		Config: string(file), Table: "ledger", Account: account, Amount: 1, Timeout: time.Hour, HaltAt: []bank.HaltPoint{point},
	}, pcnodetest.RaceEnv)
	noError(t, err)
	t.Cleanup(teller.Kill)
	id, err = teller.Await(pcnodetest.Context(t), point)
	noError(t, err)
	w.tellers[id], w.account[id] = teller, account
	return id
}

// haltInBilling is halt at a point between the two branches, with billing's the one that is prepared.
// The branches race, so it tries both orders of the resources until one gives that.
func (w *wreck) haltInBilling(t *testing.T, file tool, point bank.HaltPoint) (id string) {
	t.Helper()
	files := []tool{file, file.variant(t, "reversed", func(f *config.File) { slices.Reverse(f.Resources) })}
	pcnodetest.Eventually(t, "only billing has the branch prepared", func() bool {
		slices.Reverse(files)
		if id = w.halt(t, files[0], point); w.preparedIn(t, id) == "billing" {
			return true
		}
		w.tellers[id].Kill()
		pcnodetest.Eventually(t, "the nodes finish it", func() bool { return w.preparedIn(t, id) == "" })
		return false
	})
	return id
}

func (w *wreck) ordersBranch(t *testing.T, id string) string {
	t.Helper()
	conn := w.superuser(t)
	defer conn.Close(t.Context())
	return query(t, conn, "SELECT coalesce(max(gid), '') FROM pg_prepared_xacts WHERE gid LIKE '"+id+".%'")
}

// preparedIn asks the databases, and not the code under test.
func (w *wreck) preparedIn(t *testing.T, id string) string {
	t.Helper()
	var in []string
	if w.ordersBranch(t, id) != "" {
		in = append(in, "orders")
	}
	if slices.ContainsFunc(w.xaRecover(t, "XA RECOVER"), func(xid string) bool { return strings.HasPrefix(xid, id+".") }) {
		in = append(in, "billing")
	}
	return strings.Join(in, " ")
}

func (w *wreck) expectPrepared(t *testing.T, want map[string]string) {
	t.Helper()
	for id, in := range want {
		if got := w.preparedIn(t, id); got != in {
			t.Errorf("%s is prepared in %q, want %q", id, got, in)
		}
	}
}

func (w *wreck) rollBackInOrders(t *testing.T, id string) {
	t.Helper()
	w.inPostgres(t, "ROLLBACK PREPARED '"+w.ordersBranch(t, id)+"'")
}

// knownToN3 returns what n3 tells the holder of a role's key of a transaction, and whether it answers.
func (w *wreck) knownToN3(t *testing.T, role credential.Role, id string) (known wire.Decision, answered bool) {
	t.Helper()
	f, err := config.Load(string(w.admin))
	noError(t, err)
	tx, err := wire.ParseTxID(id)
	noError(t, err)
	request, err := json.Marshal(nodeinfo.RecordsRequest{Txs: []wire.TxID{tx}})
	noError(t, err)
	if role != transport.RoleAdmin {
		f, err = config.Load(w.ClientConfig())
		noError(t, err)
	}
	answer := status.Inquire(t.Context(), f, wire.Aside{Topic: nodeinfo.TopicSalvage, Body: request}).At(w.Entry(2))
	var page nodeinfo.Records
	if answer.Err != nil || json.Unmarshal(answer.Reply, &page) != nil {
		return wire.Decision{}, false
	}
	return page.Records[0].Known, true
}

// salvage runs the command, and checks its exit code and its verdicts.
func (file tool) salvage(t *testing.T, code int, want map[string]salvage.Verdict, args ...string) (r salvage.Report, stderr string) {
	t.Helper()
	out := file.run(t, append([]string{"salvage", "--json"}, args...)...).expect(t, code)
	out.decode(t, &r)
	got := make(map[string]salvage.Verdict)
	for _, tx := range r.Transactions {
		got[tx.ID] = tx.Verdict
	}
	if !maps.Equal(got, want) {
		t.Errorf("the verdicts are %v, want %v", got, want)
	}
	return r, out.stderr
}

func startWreck(t *testing.T) (*wreck, bank.Ledgers) {
	t.Helper()
	w := &wreck{shop: startShop(t), tellers: make(map[string]*bank.Teller), account: make(map[string]string)}
	w.admin = tool(filepath.Join(filepath.Dir(w.ClientConfig()), config.AdminFile))
	w.inPostgres(t, "GRANT CREATE ON SCHEMA public TO app")
	ledgers, err := bank.OpenAll(t.Context(), w.ClientConfig(), "ledger", 1)
	noError(t, err)
	t.Cleanup(func() { ledgers.Close() })
	for _, l := range ledgers {
		noError(t, l.Create(t.Context()))
	}
	return w, ledgers
}

func TestSalvage(t *testing.T) {
	t.Parallel()
	w, ledgers := startWreck(t)
	app := tool(w.ClientConfig())
	app.run(t, "salvage").expect(t, exitUsage, "has no admin key")
	onlyN3 := w.admin.variant(t, "only-n3", func(f *config.File) { f.Nodes = f.Nodes[2:] })
	onlyN3.until(t, "salvage", exitFailed, "a majority of the members answers (n1, n2, n3, of 3)")

	// These applications cannot reach n3, so it has none of their votes.
	cutOff := pcnodetest.Proxy(t, w.Entry(2).Address, nil)
	cutOff.Cut()
	path, err := w.NewClientConfig("without-n3", map[int]string{2: cutOff.Addr()})
	noError(t, err)
	halfCommitted := w.haltInBilling(t, tool(path), bank.BetweenCommits)
	halfPrepared := w.haltInBilling(t, tool(path), bank.BetweenPrepares)
	committed, split := w.halt(t, tool(path), bank.AfterDecision), w.halt(t, tool(path), bank.AfterDecision)
	overHTTP := w.prepare(t, "app")
	// These vote only once the majority is gone.
	aborted, abortedLater := w.halt(t, app, bank.BeforeVotes), w.halt(t, app, bank.BeforeVotes)
	const foreign = "pc-1-1-1-1-s1-1"
	w.inPostgres(t, "SET ROLE app", "BEGIN", "PREPARE TRANSACTION '"+foreign+".1'")

	for _, id := range []string{halfCommitted, committed, split} {
		pcnodetest.Eventually(t, "n3 has heard of the commit", func() bool {
			known, _ := w.knownToN3(t, transport.RoleAdmin, id)
			return known.Outcome == wire.Committed
		})
	}
	if _, answered := w.knownToN3(t, transport.RoleApplication, committed); answered {
		t.Error("n3 gives its records to an application")
	}
	w.admin.run(t, "salvage", "--apply").expect(t, exitFailed, "a majority of the members answers", "tx resolve")

	w.Node(0).Kill()
	w.Node(1).Kill()
	for _, id := range []string{aborted, abortedLater} {
		w.tellers[id].Resume()
		pcnodetest.Eventually(t, "n3 has the votes", func() bool {
			known, _ := w.knownToN3(t, transport.RoleAdmin, id)
			return known.Roster != nil
		})
	}
	for _, teller := range w.tellers {
		teller.Kill()
	}
	w.rollBackInOrders(t, aborted) // as a majority that was only cut off would
	const both = "orders billing"
	prepared := map[string]string{
		halfCommitted: "billing", halfPrepared: "billing", committed: both, split: both, overHTTP: both, aborted: "billing", abortedLater: both, foreign: "orders",
	}
	want := map[string]salvage.Verdict{
		halfCommitted: salvage.Commit, halfPrepared: salvage.CannotTell, committed: salvage.Commit, split: salvage.Commit,
		overHTTP: salvage.CannotTell, aborted: salvage.RollBack, abortedLater: salvage.CannotTell,
	}

	t.Log("it changes nothing until asked, and a survivor that has restarted knows as much")
	w.admin.until(t, "salvage", exitUnknown).expect(t, exitUnknown,
		halfCommitted+": commit", "n3 knows that it has committed", halfPrepared+": cannot tell", "no survivor knows", aborted+": roll back",
		"and 1 of other clusters", "Commit: 3. Roll back: 1. Cannot tell: 3.", "Nothing was changed")
	noError(t, w.Restart(2))
	pcnodetest.Eventually(t, "n3 answers", func() bool { _, answered := w.knownToN3(t, transport.RoleAdmin, committed); return answered })
	onlyN3.salvage(t, exitUnknown, want) // the one node of this file is no majority of the members
	app.until(t, "tx show --json "+halfCommitted, 0, `"outcome":"committed"`, "a majority of the nodes")
	app.until(t, "tx show "+halfPrepared, exitUnknown, "pcnode salvage")
	w.expectPrepared(t, prepared)

	t.Log("a contradiction is left alone, and a database that is out of reach stops no other")
	w.rollBackInOrders(t, split)
	want[split], prepared[split], prepared[committed] = salvage.CannotTell, "billing", "billing"
	partial := maps.Clone(want)
	delete(partial, halfPrepared) // only billing knows of it
	noBilling := w.admin.variant(t, "no-billing", func(f *config.File) { f.Resources[1].Value = strings.Replace(w.billing, "app:", "nobody:", 1) })
	report, trail := noBilling.salvage(t, exitFailed, partial, "--apply")
	if report.Resources[1].Error == "" || strings.Count(trail, "\n") != 1 {
		t.Errorf("the resources are %+v, and the trail is %q", report.Resources, trail)
	}
	w.expectPrepared(t, prepared)

	t.Log("a second run finishes the rest, with a line for each branch")
	_, trail = tool(w.NodeConfig(2)).salvage(t, exitFailed, want, "--apply")
	outcomes := map[string]string{halfCommitted: "committed", committed: "committed", aborted: "aborted"}
	for line := range strings.Lines(trail) {
		var entry struct{ Audit, User, Resource, XID, Outcome, Reason string }
		noError(t, json.Unmarshal([]byte(line), &entry))
		id, _, _ := strings.Cut(entry.XID, ".")
		if entry.Audit != "salvage" || entry.User == "" || entry.Resource != "billing" || entry.Outcome != outcomes[id] || !strings.Contains(entry.Reason, "orders says") {
			t.Errorf("the trail has %s", line)
		}
		prepared[id] = ""
		delete(want, id)
		delete(outcomes, id)
	}
	w.expectPrepared(t, prepared)
	for id, moved := range map[string]int64{halfCommitted: 1, committed: 1, aborted: 0, halfPrepared: 0} {
		sums, err := ledgers.Sums(t.Context(), w.account[id])
		if noError(t, err); sums[0] != -sums[1] || max(sums[0], sums[1]) != moved || len(outcomes) > 0 {
			t.Errorf("%s has left the balances %v, want %d moved; the trail lacks %v", id, sums, moved, outcomes)
		}
	}
	if _, trail = w.admin.salvage(t, exitFailed, want, "--apply"); trail != "" {
		t.Errorf("a third run has finished more: %s", trail)
	}

	t.Log("a server that has restarted may have been restored, so its word is no proof")
	w.rollBackInOrders(t, abortedLater)
	w.admin.run(t, "salvage").expect(t, exitFailed, abortedLater+": roll back", "contradicts itself", "DAMAGE")
	noError(t, w.postgres.Crash())
	noError(t, w.postgres.Restart(t.Context()))
	w.admin.run(t, "salvage", "--apply").expect(t, exitFailed, abortedLater+": cannot tell", "from a snapshot", split+": cannot tell")

	t.Log("with no survivor nothing is proved")
	w.Node(2).Kill()
	want[foreign], prepared[abortedLater] = salvage.CannotTell, "billing"
	if report, _ = w.admin.salvage(t, exitUnknown, want, "--apply"); report.Cluster != "" || len(report.Nodes) != 3 {
		t.Errorf("the cluster is %q, with the nodes %+v", report.Cluster, report.Nodes)
	}
	w.expectPrepared(t, prepared)
	w.inPostgres(t, "ROLLBACK PREPARED '"+foreign+".1'")
	w.rollBackInOrders(t, overHTTP)
	w.admin.variant(t, "only-orders", func(f *config.File) { f.Resources = f.Resources[:1] }).salvage(t, 0, nil)
}
