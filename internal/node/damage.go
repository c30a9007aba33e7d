package node

import (
	"context"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/internal/resource/listing"
	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	// maxUnexamined bounds the branches that wait for a resource to tell their fate,
	// and maxReported those that are remembered so as not to be reported again.
	maxUnexamined = 1 << 16
	maxReported   = 1 << 14
	// An inquest asks about up to examineAtOnce branches between two listings.
	examineAtOnce  = 4096
	examineTimeout = 2 * time.Minute
	examineEvery   = 250 * time.Millisecond
)

// An inquest finds the branches of one resource that were finished against their outcome.
type inquest struct {
	// These belong to the loop.
	waiting []replica.Vanished
	busy    bool
	// Only the examination under way touches this.
	reported map[wire.XID]bool
}

// suspect takes a branch that has gone with no word of how.
func (n *node) suspect(ctx context.Context, v replica.Vanished) {
	r := n.resources[v.Resource]
	if _, ok := r.Resource.(listing.OutcomeReporter); !ok || v.Branch.Serial == 0 {
		return
	}
	if len(r.waiting) < maxUnexamined {
		r.waiting = append(r.waiting, v)
	} else if n.notices.due("unexamined " + r.name) {
		n.log.Warn("too many branches have gone at once to check how each ended", "resource", r.name, "limit", maxUnexamined)
	}
	n.examineNext(ctx, r)
}

// examineNext starts an examination unless one is under way. One that fails is repeated.
func (n *node) examineNext(ctx context.Context, r *resource) {
	if r.busy || len(r.waiting) == 0 || ctx.Err() != nil {
		return
	}
	r.busy = true
	batch := r.waiting[:min(len(r.waiting), examineAtOnce)]
	n.tasks.Go(func() {
		damaged, err := n.examine(ctx, r, batch)
		if err != nil && ctx.Err() == nil && n.notices.due("examine "+r.name) {
			n.log.Warn("cannot check how a branch ended, and will keep trying", "resource", r.name, "error", err)
		}
		select {
		case <-time.After(examineEvery):
		case <-ctx.Done():
		}
		n.post(event{run: func() {
			n.replica.Damaged(batch[0].Resource, damaged)
			if r.busy = false; err == nil {
				r.waiting = append([]replica.Vanished(nil), r.waiting[len(batch):]...)
			}
			n.examineNext(ctx, r)
		}})
	})
}

// examine believes a fate only from the store and the term that gave the serial, since
// any server has an answer for it.
func (n *node) examine(ctx context.Context, r *resource, batch []replica.Vanished) (damaged uint32, err error) {
	ctx, cancel := context.WithTimeout(ctx, examineTimeout)
	defer cancel()
	server, err := listing.Peek(ctx, r.Resource)
	if err != nil {
		return 0, err
	}
	serials := make([]uint64, len(batch))
	for i, v := range batch {
		serials[i] = v.Branch.Serial
	}
	fates, err := listing.Outcomes(ctx, r.Resource, server, serials)
	if err != nil {
		return 0, err
	}
	for _, v := range batch {
		xid, fate := wire.XID{Tx: v.Tx, Branch: v.Branch.Branch}, fates[v.Branch.Serial]
		sameHistory := v.Branch.Store == server.Store && v.Term == server.History.Term
		if sameHistory && fate != wire.Undecided && fate != v.Due && !r.reported[xid] {
			n.reportDamage(r, xid, v.Due, fate)
			damaged++
		}
	}
	return damaged, nil
}

func (n *node) reportDamage(r *resource, xid wire.XID, due, fate wire.Outcome) {
	if r.reported == nil || len(r.reported) == maxReported {
		r.reported = make(map[wire.XID]bool)
	}
	r.reported[xid] = true
	repair := "undo this branch's writes in the resource by hand"
	if due == wire.Committed {
		repair = "make this branch's writes again in the resource by hand"
	}
	n.log.Error("DAMAGE: a branch was finished against its transaction's outcome, and the nodes cannot mend that",
		"resource", r.name, "xid", xid.String(), "outcome", due.String(), "found", fate.String(), "repair", repair)
}
