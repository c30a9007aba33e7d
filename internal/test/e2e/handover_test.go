package e2e

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/internal/lab/bank"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
)

// The application stays alive, and its deadline is an hour away.
func TestAnApplicationThatCannotApplyTheOutcomeHandsOver(t *testing.T) {
	t.Parallel()
	s := newSite(t, 3, time.Hour)
	c, result := s.client(s.ClientConfig()), make(chan error, 1)
	stuck, unstick := context.WithCancel(t.Context())
	defer unstick()
	go func() {
		result <- c.Run(t.Context(), func(ctx context.Context, tx *client.Tx) error {
			return s.ledgers.Move(ctx, bank.WithHaltPoints(tx, func(point bank.HaltPoint) {
				if point == bank.AfterDecision {
					<-stuck.Done()
				}
			}), account, 1)
		}, client.Timeout(never))
	}()
	pcnodetest.Eventually(t, "the nodes have committed both branches", func() bool { return slices.Equal(s.balances(), []int64{-1, 1}) })
	unstick()
	must(t, <-result)
}
