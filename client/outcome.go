package client

import (
	"context"
	"errors"
	"fmt"

	"github.com/paxoscommit/paxoscommit/internal/sdk/agent"
	"github.com/paxoscommit/paxoscommit/wire"
)

var (
	errDecidedAborted = errors.New("the nodes have decided so, and do not know why any more")
	errMaybeDirect    = errors.New("it was allowed to commit in one phase, so only its database can tell whether it did")
)

// Outcome settles an [ErrUnknown]. It takes the ID of that [Error], or the id of any other
// transaction of the cluster, whether another process or an HTTP caller began it.
//
// Outcome is not a mere look-up. It has the nodes decide a transaction that is undecided, so it
// aborts one that is still at work. With an application's own token, it does that only within the
// application's resources, and waits for any other transaction to end.
//
// The result is as that of [Client.Run]:
//
//   - nil if the transaction committed. The nodes may still be applying it, so for a moment only
//     a read that locks the rows is sure to see its writes.
//   - An [*Error] that matches [ErrAborted] if it has not committed and never will. Outcome asks
//     no database, so it cannot report writes to a table that does not roll back. A transaction
//     that used no resource also counts as aborted.
//   - An [*Error] that matches [ErrUnknown] if ctx ends or the Client is closed first. Outcome
//     waits for a majority of the nodes until then, and it is safe to call it again.
//   - The same if the nodes cannot tell, and never will: the transaction ended longer ago than
//     they keep outcomes, or may have committed with [OnePhase]. Only the data can tell then.
//
// If id is not that of a transaction of this cluster, the error matches neither.
//
// An ErrUnknown often comes because a context has ended, so give Outcome a new one.
func (c *Client) Outcome(ctx context.Context, id string) error {
	txID, err := wire.ParseTxID(id)
	if err != nil {
		return fmt.Errorf("client: %w", err)
	}
	switch tx, err := c.agent.Settle(ctx, txID); {
	case errors.Is(err, agent.ErrForeignID):
		return fmt.Errorf("client: %s is %w", id, err)
	case err != nil:
		return &Error{kind: ErrUnknown, ID: id, Cause: err}
	case tx.Outcome == wire.Committed:
		return nil
	case tx.MayHaveCommittedDirectly():
		return &Error{kind: ErrUnknown, ID: id, Cause: errMaybeDirect}
	case tx.Outcome == wire.Aborted:
		return &Error{kind: ErrAborted, ID: id, Cause: c.causeOf(tx)}
	default:
		return &Error{kind: ErrUnknown, ID: id, Cause: errForgotten}
	}
}

// causeOf says why the nodes have aborted a transaction. An application that rolls back before it
// votes tells them nothing, so their recovery may only have confirmed its own abort.
func (c *Client) causeOf(tx agent.Snapshot) error {
	first, known := c.agent.Cause(tx.ID)
	switch {
	case !known:
		return errDecidedAborted
	case len(tx.Roster) == 0:
		return fmt.Errorf("unless its application had rolled it back already, %v", first)
	default:
		return errors.New(first.String())
	}
}
