package rig

import (
	"context"
	"errors"
	"slices"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/ops/inspect"
	"github.com/paxoscommit/paxoscommit/internal/ops/status"
	"github.com/paxoscommit/paxoscommit/wire"
)

// AwaitPromotionSeen waits until a node has listed the current primary, and the commits
// from before its promotion are finished. It reports whether both happened before ctx ended.
//
// A server can tell where its own timeline began only until it restarts, and can never tell
// where an earlier one began. A fault that came before the nodes had read this could leave
// commits unproven. The nodes would be right to report them, but the audit could not tell
// such a report from a false alarm.
func (db *Replicated) AwaitPromotionSeen(ctx context.Context) bool {
	f, err := config.Load(db.rig.cluster.ClientConfig())
	if err != nil {
		return false
	}
	current := func(r wire.Resource) bool { return r.Name == db.Name && r.Term > db.promotions }
	listed := func(a *status.Answer) bool { return a.Err == nil && slices.ContainsFunc(a.Welcome.Resources, current) }
	waits := func(d inspect.Doubt) bool {
		return d.Outcome == inspect.Committed && d.Began.Before(db.promotedAt) && slices.Contains(d.Resources, db.Name)
	}
	return poll(ctx, func() error {
		if !slices.ContainsFunc(status.SurveyNodes(ctx, f, f.Nodes).Answers, listed) {
			return errors.New("no node has listed the new primary")
		}
		if o := inspect.New(f.Nodes, f.Keys).Glance(ctx, inspect.MaxDoubts); !o.HasMajority || slices.ContainsFunc(o.Doubts.Transactions, waits) {
			return errors.New("commits from before the promotion may be in doubt")
		}
		return nil
	}) == nil
}
