package httpapi

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/audit"
	"github.com/paxoscommit/paxoscommit/internal/core/httpcaller"
	"github.com/paxoscommit/paxoscommit/internal/resource"
	"github.com/paxoscommit/paxoscommit/internal/sdk/agent"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A verdict answers a commit or an abort.
type verdict struct {
	ID      string `json:"id"`
	Outcome string `json:"outcome"`
	Reason  string `json:"reason,omitempty"`
	Cause   string `json:"cause,omitempty"`
}

// verdict formats the outcome. The nodes store no reason for an abort, so the reason comes
// from cause, which is what this request has seen, or is inferred if cause is empty.
func (tx snapshot) verdict(cause string) verdict {
	v := verdict{ID: tx.ID.String(), Outcome: tx.Outcome.String()}
	late := fmt.Sprintf("its timeout of %v has passed, perhaps in a lock wait or a deadlock that the nodes cannot see", tx.timeout())
	switch {
	case tx.Forgotten:
		v.Outcome = "forgotten"
		v.Reason = "it ended longer ago than the nodes keep outcomes, and may have committed"
	case tx.Outcome == wire.Undecided:
		v.Outcome = "pending"
	case tx.Outcome == wire.Committed:
	case agent.Snapshot(tx).MayHaveCommittedDirectly():
		v.Outcome = "forgotten"
		v.Reason = "it was allowed to commit directly in one database, and the nodes cannot tell whether it did"
	case tx.late() && cause == "":
		v.Reason = late + ", unless an earlier request aborted it"
	case tx.late():
		v.Reason = late + ": " + cause
	case cause == "" && tx.Refusal != 0:
		v.Reason = fmt.Sprintf("a node refused it: %v", tx.Refusal)
	case cause == "" && httpcaller.Of(tx.ID) != 0:
		v.Reason = "another request aborted it, or the nodes did, having missed its caller's heartbeats or lost touch with whoever was committing it"
	default:
		v.Reason = cmp.Or(cause, "another request aborted it, or the nodes did, having lost touch with whoever was committing it")
	}
	return v
}

// verdict is tx.verdict, with the cause of an abort if this node knows one. own is the request's own
// objection, if it has one. Writes that stay come first, since a deadlock invites the caller to try again.
func (g *Gateway) verdict(tx snapshot, own audit.Request) verdict {
	v := tx.verdict(own.Reason)
	if v.Outcome != wire.Aborted.String() {
		return v
	}
	if ended := g.endedEarly(tx); len(ended) > 0 {
		v.Cause = "ended-early"
		v.Reason = "SOME WRITES MAY STAY: a COMMIT or ROLLBACK on the caller's connection ended the branch early in " + strings.Join(ended, ", ") +
			", and what was committed there cannot be rolled back. Look at the data before you try again"
	} else if d, found := g.deadlocks.Get(tx.ID); found {
		v.Cause, v.Reason = "deadlock", d.String()
	} else if first, known := g.cfg.Cause(tx.ID); known && !first.Handover && first.Request != own {
		v.Reason = first.String()
	}
	return v
}

// endedEarly names the resources in which the caller is known to have ended its branch by itself.
func (g *Gateway) endedEarly(tx snapshot) (names []string) {
	if len(tx.Roster) == 0 && httpcaller.IsCompact(tx.ID) {
		tx.Roster = g.possibleBranches()
	}
	for i, m := range tx.Roster {
		if g.resources.endedEarly(m.Resource, tx.xid(i)) {
			names = append(names, "resource "+m.Resource)
		}
	}
	return names
}

// catchUpTimeout keeps a database that is down, and may have no part in the transaction, from
// holding up the answer.
const catchUpTimeout = time.Second

// possibleBranches stands in for the roster of a compact transaction that aborted before it had
// one. It makes a call to each database that reports early ends, since only that reads the reports.
func (g *Gateway) possibleBranches() (members []wire.Member) {
	ctx, cancel := context.WithTimeout(g.life, catchUpTimeout)
	defer cancel()
	var calls sync.WaitGroup
	names := g.resources.names()
	for _, name := range names {
		if _, reports := g.resources.kindOf(name).(resource.EarlyEndReporter); !reports {
			continue
		}
		calls.Go(func() { _, _ = g.listFor(ctx, wire.Member{Resource: name}) })
		for i := range min(len(names), wire.MaxBranches) {
			members = append(members, wire.Member{Branch: wire.Instance(i + 1), Resource: name})
		}
	}
	calls.Wait()
	return members
}
