package client

import (
	"context"
	"errors"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/agent"
	"github.com/paxoscommit/paxoscommit/internal/tally"
)

// blame notes why the transaction aborts, if it does. The first reason stands.
func (tx *Tx) blame(e tally.Ending) {
	if tx.reason == tally.Committed {
		tx.reason = e
	}
}

// blameFor is blame with whatever interrupted a step, before the step's own reason.
func (tx *Tx) blameFor(ctx context.Context, cause error, own tally.Ending) {
	switch {
	case errors.Is(ctx.Err(), context.DeadlineExceeded):
		tx.blame(tally.AbortedByDeadline)
	case ctx.Err() != nil, errors.Is(cause, agent.ErrClosed):
		tx.blame(tally.AbortedByApplication)
	case errors.Is(cause, ErrUnavailable):
		tx.blame(tally.AbortedUnavailable)
	default:
		tx.blame(own)
	}
}

func (tx *Tx) ending() tally.Ending {
	switch {
	case tx.result == nil:
		return tally.Committed
	case errors.Is(tx.result, ErrAborted):
		tx.blame(tally.AbortedByApplication)
		return tx.reason
	case errors.Is(tx.result, ErrUnavailable):
		return tally.UnknownUnavailable
	default:
		return tally.UnknownInterrupted
	}
}

// record counts a transaction that has ended, unless another process began it.
func (tx *Tx) record(endingSince time.Time) {
	if !tx.joined {
		tx.client.agent.Count(tx.ending(), time.Since(endingSince))
	}
}
