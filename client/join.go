package client

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/internal/resource/txcontext"
	"github.com/paxoscommit/paxoscommit/internal/sdk/agent"
	"github.com/paxoscommit/paxoscommit/internal/sdk/jointoken"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// maxJoins bounds the joins of one Client that prepare or wait for their outcomes.
const maxJoins = 10_000

// Token returns a join token: the text with which another service can [Client.Join]
// the transaction. It is short, fits an HTTP header, and may be used more than once.
// Token fails only when the transaction has ended, or is nil.
func (tx *Tx) Token() (string, error) {
	if tx.missing() {
		return "", txcontext.ErrMissing
	}
	if err := tx.branches.Share(); err != nil {
		return "", err
	}
	// It can be a deadlock's victim through the services that it calls, with no branch of its own.
	(*watchedTx)(tx).watch(nil)
	return jointoken.Token(tx.branches.ID), nil
}

// Include makes the work behind a receipt from [Client.Join] part of the transaction.
// Work whose receipt is not included rolls back, even if the transaction commits.
// Including a receipt again changes nothing.
//
// After it has failed, the transaction can only abort. Once Commit has been called
// it takes no more work, and returns an error.
func (tx *Tx) Include(receipt string) error {
	if tx.missing() {
		return txcontext.ErrMissing
	}
	id, branches, err := jointoken.ParseReceipt(receipt)
	switch {
	case err != nil:
	case id != tx.branches.ID:
		err = fmt.Errorf("it is for another transaction, %v", id)
	case !time.Now().Before(tx.branches.Deadline):
		err = fmt.Errorf("it has expired: %w", context.DeadlineExceeded)
	default:
		err = tx.branches.Include(branches)
	}
	if err != nil {
		err = fmt.Errorf("include a receipt: %w", err)
		tx.branches.Fail(err)
	}
	return err
}

// Join runs work as part of the transaction that another process began and gave
// the join token for. If work returns nil, Join prepares its branches, votes, and
// returns a receipt for that process to [Tx.Include]. It does not wait for the outcome:
// the Client applies that when it is known.
//
// Any error matches [ErrAborted], and means that this work is rolled back. The
// transaction may still commit without it.
//
// work must not call Commit. It may hand on a join token and include receipts, which
// then pass upwards in its own. [Timeout] can only bring the deadline nearer.
func (c *Client) Join(ctx context.Context, token string, work func(ctx context.Context, tx *Tx) error, opts ...TxOption) (receipt string, err error) {
	tx, err := c.join(ctx, token, opts)
	if err != nil {
		return "", err
	}
	err = tx.run(ctx, work, func(ctx context.Context) error {
		return tx.end(func() (err error) {
			receipt, err = tx.prepareJoin(ctx)
			if err != nil {
				return err
			}
			// Join itself returns the receipt. This result is for a caller that has kept tx and
			// calls Commit on it later, to whom nil would mean committed.
			return &Error{kind: ErrUnknown, ID: tx.ID(), Cause: errJoined}
		})
	})
	if receipt != "" {
		return receipt, nil
	}
	return "", err
}

func (c *Client) join(ctx context.Context, token string, opts []TxOption) (*Tx, error) {
	id, err := jointoken.ParseToken(token)
	if err != nil {
		return nil, &Error{kind: ErrAborted, Cause: fmt.Errorf("%w: %w", agent.ErrNotJoinable, err)}
	}
	span := c.startSpan(ctx, "paxoscommit.join")
	tx, err := c.newTx(ctx, span, limit.Timeout, opts)
	if err != nil {
		span.End(err)
		return nil, err
	}
	tx.txn, err = c.agent.Join(ctx, majorityTimeout, id)
	if err != nil {
		span.End(err)
		return nil, &Error{kind: ErrAborted, ID: id.String(), Cause: err}
	}
	deadline := tx.txn.Deadline
	if own := time.Now().Add(tx.timeout); own.Before(deadline) {
		deadline = own
	} else {
		tx.timeout = time.Duration(id.TimeoutMs) * time.Millisecond
	}
	tx.joined = true
	tx.branches.Base = randomBranchBase()
	return tx, tx.start(ctx, deadline)
}

// randomBranchBase returns the number from which a join counts its branches. No two parties
// may use one number, and they cannot ask each other. So the base has 55 random bits. Bit 62
// puts it far above the initiator's numbers, which start at 1, and the low 7 bits are left
// clear for the count.
func randomBranchBase() wire.Instance {
	random := agent.NewIncarnation() >> 9
	return wire.Instance(limit.FirstJoinedBranch | random<<7)
}

// prepareJoin is a join's counterpart of commit. It prepares the branches and votes, but
// leaves the wait for the outcome, and its application, to a background task.
func (tx *Tx) prepareJoin(ctx context.Context) (receipt string, err error) {
	c, a := tx.client, tx.client.agent
	if err := tx.freeze(ctx); err != nil {
		return "", tx.rollBack(ctx, err)
	}
	if tx.branches.Len() == 0 {
		return jointoken.Receipt(tx.branches.ID, tx.branches.Others()), nil
	}
	if c.joins.Add(1) > maxJoins {
		c.joins.Add(-1)
		return "", tx.rollBack(ctx, fmt.Errorf("%d joins of this client wait for their outcomes", maxJoins))
	}
	own, cause := tx.prepareBranches(ctx)
	// A join proposes no roster. The branches that it has included pass upwards in its receipt.
	branches := agent.Branches{Own: own}
	if cause != nil {
		c.joins.Add(-1)
		a.Abort(tx.txn, branches)
		// finish reports on the whole transaction, which may yet commit without this work.
		_ = tx.finish(ctx, cause)
		return "", tx.aborted(cause)
	}
	vote := tx.vote(ctx, branches)
	tx.lingers = true // a branch that is held unprepared must stay known to the nodes
	a.Go(func() {
		defer tx.stopWatching()
		defer c.joins.Add(-1)
		ctx, cancel := tx.branches.Bound(context.Background())
		defer cancel()
		_ = tx.finish(ctx, tx.awaitDecision(ctx, vote)) // the initiator reports the outcome
	})
	return jointoken.Receipt(tx.branches.ID, append(own, tx.branches.Others()...)), nil
}

// Keep has this Client do for a resource what the nodes do for theirs: find the
// branches that were left prepared in it, learn their outcomes, and finish them. So
// a service can take part with a database that the nodes have no credentials for.
// The price is that after a crash its locks wait until a Client keeps it again.
//
// Call it at every start, before the first transaction, with the name that the
// branches use. r comes from a function such as postgres.Open, and must be reachable
// now; ctx bounds only that check. It is in use until the Client is closed, and the
// caller closes it after that. Later errors from it go to the default slog logger.
func (c *Client) Keep(ctx context.Context, name string, r rm.Resource) error {
	if err := config.CheckName(name); err != nil {
		return fmt.Errorf("keep a resource: %w", err)
	}
	if r == nil {
		return errors.New("keep a resource: it is nil")
	}
	if err := c.agent.Keep(ctx, name, r); err != nil {
		return fmt.Errorf("keep resource %s: %w", name, err)
	}
	return nil
}
