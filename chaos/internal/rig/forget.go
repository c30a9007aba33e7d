package rig

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/paxoscommit/paxoscommit/chaos/internal/audit"
	"github.com/paxoscommit/paxoscommit/chaos/internal/history"
	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/ops/status"
	"github.com/paxoscommit/paxoscommit/internal/sdk/agent"
	"github.com/paxoscommit/paxoscommit/wire"
)

// retention is shorter than a freeze, so that an application can wake up too late.
const retention = time.Second

// AwaitForgetting waits until the nodes have forgotten the transfers that are past the
// retention, and returns how many those are. If that takes longer than the timeout, it
// reports a violation and returns 0. Call it after Settle.
func (r *Rig) AwaitForgetting(ctx context.Context, timeout time.Duration) (forgotten int, err error) {
	due := time.Now().Add(-retention)
	f, err := config.Load(r.cluster.ClientConfig())
	if err != nil {
		return 0, err
	}
	transfers, err := r.opts.History.Transfers()
	if err != nil {
		return 0, err
	}
	var lastCommit wire.TxID
	for _, t := range transfers {
		if id, err := wire.ParseTxID(t.Tx); err == nil && id.DeadlineMs() < due.UnixMilli() {
			forgotten++
			if t.Outcome == history.Committed && id.DeadlineMs() > lastCommit.DeadlineMs() {
				lastCommit = id
			}
		}
	}
	bounded, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	err = poll(bounded, func() error {
		for _, a := range status.SurveyNodes(bounded, f, f.Nodes).Answers[:len(f.Nodes)] {
			if err := hasForgotten(bounded, f, a, due, lastCommit); err != nil {
				return fmt.Errorf("%s: %w", a.At.Name, err)
			}
		}
		return nil
	})
	if err != nil && ctx.Err() == nil {
		r.violate(audit.Forgetting, "with no fault for %v, %v", timeout, err)
		return 0, nil
	}
	return forgotten, ctx.Err()
}

// hasForgotten returns nil if the node's global watermark has reached due. The watermark
// is only the node's claim, so it also asks the node about a commit below it.
func hasForgotten(ctx context.Context, f *config.File, a *status.Answer, due time.Time, commit wire.TxID) error {
	switch watermark := time.UnixMilli(a.Status.FloorMs); {
	case a.Err != nil:
		return a.Err
	case a.Status.FloorMs == 0:
		return errors.New("it has forgotten nothing")
	case watermark.Before(due.Truncate(time.Millisecond)):
		return fmt.Errorf("its forgetting is %v behind", due.Sub(watermark).Round(time.Millisecond))
	case commit == wire.TxID{}:
		return nil
	}
	forgotten := false
	_, err := status.Exchange(ctx, a.At.Address, f.Keys.Tool(), wire.Hello{Initiator: agent.NewIncarnation()}, wire.Query{Tx: commit}, func(m wire.Message) bool {
		_, forgotten = m.(wire.Forgotten)
		_, remembered := m.(wire.Report)
		return forgotten || remembered
	})
	if err == nil && !forgotten {
		return fmt.Errorf("it still holds %v", commit)
	}
	return err
}
