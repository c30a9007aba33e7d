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

// AwaitForgetting is for after Settle. It returns how many transfers are past the
// retention, if the nodes forget those within the patience. Otherwise that is a violation.
func (r *Rig) AwaitForgetting(ctx context.Context, patience time.Duration) (forgotten int, err error) {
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
			if forgotten++; t.Outcome == history.Committed && id.DeadlineMs() > lastCommit.DeadlineMs() {
				lastCommit = id
			}
		}
	}
	bounded, cancel := context.WithTimeout(ctx, patience)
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
		r.violate(audit.Forgetting, "with no fault for %v, %v", patience, err)
		return 0, nil
	}
	return forgotten, ctx.Err()
}

// hasForgotten does not rest on a node's floor alone: it asks about a commit below it.
func hasForgotten(ctx context.Context, f *config.File, a *status.Answer, due time.Time, commit wire.TxID) error {
	switch floor := time.UnixMilli(a.Status.FloorMs); {
	case a.Err != nil:
		return a.Err
	case a.Status.FloorMs == 0:
		return errors.New("it has forgotten nothing")
	case floor.Before(due.Truncate(time.Millisecond)):
		return fmt.Errorf("its forgetting is %v behind", due.Sub(floor).Round(time.Millisecond))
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
