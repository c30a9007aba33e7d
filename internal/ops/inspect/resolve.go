package inspect

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/audit"
	"github.com/paxoscommit/paxoscommit/internal/base/wait"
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

// Resolve asks for a recovery, and waits until the transaction is finished or the timeout has
// passed. The acceptors choose the outcome, which is Aborted unless the transaction may have
// committed already. The result's outcome is never Pending. The only errors are those of Show.
func (c Cluster) Resolve(ctx context.Context, id wire.TxID, reason string, timeout time.Duration) (t Transaction, err error) {
	giveUp := time.Now().Add(timeout)
	why := audit.Because(reason).About(id)
	var finalAt time.Time
	for attempt := 0; ; attempt++ {
		p := c.ask(ctx, nodeinfo.Question{Tx: &id})
		latest, err := p.transaction(id)
		if errors.Is(err, ErrOutside) {
			c.askRecovery(ctx, p.replied()[0], why) // so that a node refuses it, and logs who has tried
		}
		if err != nil {
			return t, err
		}
		t = latest.keepOutcome(t)
		if t.Outcome.Final() && finalAt.IsZero() {
			finalAt = time.Now()
		}
		// Only listings that began after the outcome was known can show that nothing is left.
		// An earlier one may have missed a branch that was prepared since.
		confirmed := t.Finished && t.listedAt.After(finalAt)
		// However short the timeout, one recovery is asked for.
		timedOut := attempt > 0 && p.asked.After(giveUp)
		if confirmed || timedOut || ctx.Err() != nil {
			break
		}
		learned := slices.ContainsFunc(t.Acceptors, func(a Acceptor) bool { return a.Learned != "" })
		// One node is asked at each attempt. Several at once would only pre-empt each other's ballots.
		able := slices.DeleteFunc(p.replied(), func(m member) bool { return !p.votesCount(m) })
		if len(able) > 0 && (attempt == 0 || !learned) {
			c.askRecovery(ctx, able[attempt%len(able)], why)
		}
		_ = wait.Sleep(ctx, resolveEvery) // the next turn notices if ctx has ended
	}
	if t.Outcome == Pending {
		t.Outcome = Unknown
	}
	return t, nil
}

// keepOutcome returns t without losing an outcome that an earlier poll established. A later
// poll may know less, because nodes have stopped or have forgotten the transaction.
func (t Transaction) keepOutcome(earlier Transaction) Transaction {
	switch {
	case earlier.ID == "" || !earlier.Outcome.Final():
		// There is no earlier outcome to keep.
	case !t.Outcome.Final():
		return earlier
	case t.Outcome == Forgotten:
		t.Outcome = earlier.Outcome
	}
	return t
}

// askRecovery asks a node to lead a recovery.
func (c Cluster) askRecovery(ctx context.Context, leader member, why audit.Note) {
	ctx, cancel := context.WithTimeout(ctx, recoveryTurn)
	defer cancel()
	tool := c.file.Keys.Tool()
	hello := wire.Hello{Initiator: tool.Mark(agent.NewIncarnation())}
	// The result is not needed, because the next poll shows what came of the recovery.
	_, _ = status.ExchangeBecause(ctx, leader.Address, tool, hello, why, wire.Recover{Tx: why.Tx}, func(m wire.Message) bool {
		switch m.(type) {
		case wire.Decided, wire.Forgotten, wire.Refused:
			return true
		default:
			return false
		}
	})
}
