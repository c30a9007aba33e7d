package inspect

import (
	"context"
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/ops/nodeinfo"
	"github.com/paxoscommit/paxoscommit/internal/ops/status"
	"github.com/paxoscommit/paxoscommit/internal/sdk/agent"
	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	resolveEvery = 100 * time.Millisecond
	// recoveryTurn is how long one node gets before the next is asked too.
	recoveryTurn = time.Second
)

// Resolve asks for a recovery, and waits until the transaction is finished or patience
// runs out. The acceptors choose the outcome, which is Aborted unless it may have
// committed already. It is never Pending. The only error is a ForeignError.
func (c Cluster) Resolve(ctx context.Context, id wire.TxID, patience time.Duration) (t Transaction, err error) {
	giveUp := time.Now().Add(patience)
	var settledAt time.Time
	for attempt := 0; ; attempt++ {
		p := c.ask(ctx, nodeinfo.Question{Tx: &id})
		latest, err := p.transaction(id)
		if err != nil {
			return t, err
		}
		if t = latest.after(t); t.Outcome.Final() && settledAt.IsZero() {
			settledAt = time.Now()
		}
		// An earlier listing may have missed a branch that is prepared now.
		confirmed := t.Finished && t.listedAt.After(settledAt)
		if confirmed || attempt > 0 && p.asked.After(giveUp) || ctx.Err() != nil {
			break
		}
		if attempt == 0 || !slices.ContainsFunc(t.Acceptors, func(a Acceptor) bool { return a.Learned != "" }) {
			c.askRecovery(ctx, p, id, attempt)
		}
		select {
		case <-time.After(resolveEvery):
		case <-ctx.Done():
		}
	}
	if t.Outcome == Pending {
		t.Outcome = Unknown
	}
	return t, nil
}

// after keeps an outcome that was established, although nodes stop or forget it.
func (t Transaction) after(earlier Transaction) Transaction {
	switch {
	case earlier.ID == "" || !earlier.Outcome.Final():
	case !t.Outcome.Final():
		return earlier
	case t.Outcome == Forgotten:
		t.Outcome = earlier.Outcome
	}
	return t
}

// askRecovery asks one node, since several would only be rivals.
func (c Cluster) askRecovery(ctx context.Context, p poll, id wire.TxID, attempt int) {
	able := slices.DeleteFunc(p.replied(), func(m member) bool { return !p.counts(m) })
	if len(able) == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, recoveryTurn)
	defer cancel()
	hello := wire.Hello{Initiator: agent.NewIncarnation()}
	// The next poll tells what came of it.
	_, _ = status.Exchange(ctx, able[attempt%len(able)].Address, c.file.Keys.Tool(), hello, wire.Recover{Tx: id}, func(m wire.Message) bool {
		switch m.(type) {
		case wire.Decided, wire.Forgotten:
			return true
		default:
			return false
		}
	})
}
