package e2e

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/internal/base/audit"
	"github.com/paxoscommit/paxoscommit/internal/lab/bank"
	"github.com/paxoscommit/paxoscommit/internal/lab/localcluster"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
)

// audited returns a node's audit lines of one event that hold all of the words.
func (r *rig) audited(i int, event string, words ...string) (lines []audit.Request) {
	for _, line := range r.linesOf(i, `"audit":"`+event+`"`) {
		var request audit.Request
		if !slices.ContainsFunc(words, func(w string) bool { return !strings.Contains(line, w) }) && json.Unmarshal([]byte(line), &request) == nil {
			lines = append(lines, request)
		}
	}
	return lines
}

// auditedAs wants an event logged for a transaction, by no node twice, and always with that asker.
func (r *rig) auditedAs(event, id, who, reason string) {
	r.t.Helper()
	pcnodetest.Eventually(r.t, "a node logs the "+event, func() (found bool) {
		for i := range r.Len() {
			lines := r.audited(i, event, `"`+id+`"`)
			for _, l := range lines {
				asked := !strings.HasPrefix(who, "node ")
				if len(lines) > 1 || !strings.HasPrefix(l.Who, who) || !strings.Contains(l.Reason, reason) || asked != strings.HasPrefix(l.From, "127.") {
					r.t.Fatalf("the %s is logged as %+v, want %q and %q", event, lines, who, reason)
				}
				found = true
			}
		}
		return found
	})
}

func toldThat(t testing.TB, err error, words ...string) {
	t.Helper()
	if !errors.Is(err, client.ErrAborted) || slices.ContainsFunc(words, func(w string) bool { return !strings.Contains(err.Error(), w) }) {
		t.Errorf("the victim was told %v, want %q", err, words)
	}
}

func TestTheAuditTrailAndTheVictimsCause(t *testing.T) {
	t.Parallel()
	r := newRigWith(t, localcluster.Options{Nodes: 3, KV: []string{"a", "b"}, Webhook: "a"})
	c, web := r.client(r.ClientConfig()), newCaller(r, newContract(t))
	beginInA := func(timeout string) reply {
		return web.ask(0, beginRoute, `{"resources":["a"],"timeout":"`+timeout+`"}`, http.StatusCreated)
	}
	run := func(name string, test func(*testing.T)) { t.Run(name, func(t *testing.T) { r.in(t); test(t) }) }

	run("commits log nothing", func(t *testing.T) {
		var ids []string
		for range 10 {
			id, err := site{rig: r}.move(c)
			must(t, err)
			tx := beginInA("1h")
			must(t, r.ledgers[0].Add(r.ctx(), tx.Branches[0], account, 0))
			ids = append(ids, id, web.answers(1, tx, "commit", "committed").ID)
		}
		for i := range r.Len() {
			for _, id := range ids {
				if lines := r.linesOf(i, id); len(lines) > 0 {
					t.Errorf("a commit has logged %q", lines)
				}
			}
		}
	})
	run("tx resolve, while the victim is at work", func(t *testing.T) {
		var id string
		err := c.Run(r.ctx(), func(ctx context.Context, tx *client.Tx) error {
			id = tx.ID()
			r.spawn(r.ClientConfig(), "tx resolve --reason stuck\x1b[2J "+id).exits(1, "aborted")
			return r.ledgers.Move(ctx, tx, account, 1)
		}, client.Timeout(never))
		toldThat(t, err, "request of the shared token, from 127.0.0.1:", audit.LocalUser(), "stuck\ufffd[2J")
		r.auditedAs("resolve", id, "the shared token", "stuck")
		r.auditedAs("recovery", id, "the shared token", "stuck")
	})
	run("an abort over HTTP, after the victim has prepared", func(t *testing.T) {
		id, resume := r.prepare(c)
		web.ask(2, reply{ID: id}.route("abort"), `{"reason":"in the way"}`, http.StatusOK, "aborted")
		toldThat(t, resume(), "request of the shared token", "in the way")
		toldThat(t, r.client(r.ClientConfig()).Outcome(r.ctx(), id), "in the way")
		r.auditedAs("abort", id, "the shared token", "in the way")
		r.auditedAs("recovery", id, "the shared token", "in the way")
	})
	run("an HTTP caller is the victim", func(*testing.T) {
		tx := beginInA("1h")
		r.operate("tx resolve --reason maintenance "+tx.ID).exits(1, "aborted")
		for i := range r.Len() {
			pcnodetest.Eventually(r.t, "the node gives the cause", func() bool {
				reason := web.answers(i, tx, "commit", "aborted").Reason
				return strings.Contains(reason, "request of the admin key") && strings.HasSuffix(reason, "maintenance")
			})
		}
	})
	run("a deadline", func(*testing.T) {
		tx := beginInA(fmt.Sprint(2 * time.Second))
		r.auditedAs("recovery", tx.ID, "node n", "its timeout of 2s had passed")
	})
	run("a dead application", func(*testing.T) {
		teller, id := r.teller(r.ClientConfig(), never, bank.BeforeVotes)
		teller.Kill()
		r.auditedAs("recovery", id, "node n", "had disconnected")
	})
	site{rig: r}.reconciles()
}
