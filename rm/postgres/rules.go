package postgres

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/paxoscommit/paxoscommit/internal/resource/sqlconn"
	"github.com/paxoscommit/paxoscommit/internal/resource/sqlscript"
)

// Vet spoils the branch if the SQL would end its transaction, so that the SQL is
// never sent. What a COMMIT wrote could not be taken back by an abort.
func (b *branch) Vet(sql string) {
	if err := sqlscript.Check(sql); err != nil {
		b.slot.Lock()
		defer b.slot.Unlock()
		b.vetoed = err
	}
}

// Use runs one of the application's statements, if the branch still takes any.
func (b *branch) Use(statement func() error) error {
	b.slot.Lock()
	defer b.slot.Unlock()
	if err := b.refusal(); err != nil {
		return b.named(err)
	}
	if b.slot.Busy() {
		return b.Note(sqlconn.ErrRowsOpen)
	}
	if err := statement(); err != nil {
		return b.Note(err)
	}
	if !b.slot.Busy() && b.escaped() {
		b.spoiled = errEscaped
		return b.named(errEscaped)
	}
	return nil
}

// refusal returns why the branch can neither run a statement nor prepare.
func (b *branch) refusal() error {
	switch {
	case b.phase != working:
		return errEnded
	case b.vetoed != nil:
		return b.vetoed
	case b.spoiled != nil:
		return earlier(b.spoiled)
	case !b.slot.Busy() && b.escaped():
		return errEscaped
	case time.Now().Before(b.deadline):
		return nil
	case b.cause != nil:
		return earlier(b.cause)
	default:
		// The server's timeouts start again with each statement.
		return fmt.Errorf("the transaction's timeout has passed: %w", context.DeadlineExceeded)
	}
}

// escaped reports whether the connection is known to be outside a transaction,
// where each statement would commit on its own.
func (b *branch) escaped() (idle bool) {
	b.session.inspect(func(c *pgconn.PgConn) { idle = !c.IsClosed() && c.TxStatus() == 'I' })
	return idle
}

// Note keeps a statement's failure for Prepare, in case the application swallows
// it, and returns the error to give the application.
func (b *branch) Note(err error) error {
	if err == nil {
		return nil
	}
	err = sqlconn.Late(err, b.deadline)
	switch {
	case disconnected(err):
		b.spoiled = err
	case sqlState(err) != inFailedTransaction:
		b.cause = err
	}
	return b.named(err)
}

func (b *branch) named(err error) error {
	return fmt.Errorf("resource %s: %w", b.source.Name(), err)
}

func earlier(err error) error { return fmt.Errorf("an earlier statement failed: %w", err) }

// drain closes a result that the application left open, within ctx.
func (b *branch) drain(ctx context.Context) { b.slot.Drain(ctx, b.named(errEnded)) }
