package postgres

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/paxoscommit/paxoscommit/internal/sqlscript"
)

// deadlineSlack allows for the caller's context ending just before the branch.
const deadlineSlack = 10 * time.Millisecond

// vet spoils the branch if the SQL would end its transaction, so that the SQL is
// never sent. What a COMMIT wrote could not be taken back by an abort.
func (b *branch) vet(sql string) {
	if err := sqlscript.Check(sql); err != nil {
		b.mu.Lock()
		defer b.mu.Unlock()
		b.vetoed = err
	}
}

// use runs one of the application's statements, if the branch still takes any.
func (b *branch) use(statement func() error) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if err := b.refusal(); err != nil {
		return b.named(err)
	}
	if b.open != nil {
		return b.note(errRowsOpen)
	}
	if err := statement(); err != nil {
		return b.note(err)
	}
	if b.open == nil && b.escaped() {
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
	case b.open == nil && b.escaped():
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

// note keeps a statement's failure for Prepare, in case the application swallows
// it, and returns the error to give the application.
func (b *branch) note(err error) error {
	if err == nil {
		return nil
	}
	if time.Until(b.deadline) < deadlineSlack {
		err = fmt.Errorf("%w; the transaction's timeout passed while the statement ran or waited for a lock, which is how a deadlock across two databases ends", err)
	}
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

// A result is the server's reply to a query, which occupies the connection until
// it is closed. The branch's mutex guards it.
type result struct {
	branch *branch
	cancel context.CancelFunc // ends the query, at the cost of the connection
	finish func() error       // reads what is left, and returns the query's error
	err    error
}

// query is use for a statement that leaves a reply to read. It always returns a
// result, which is closed if it comes with an error.
func (b *branch) query(ctx context.Context, send func(context.Context) (finish func() error, err error)) (*result, error) {
	ctx, cancel := context.WithCancel(ctx)
	r := &result{branch: b, cancel: cancel}
	err := b.use(func() (err error) {
		if r.finish, err = send(ctx); err == nil {
			b.open = r
		}
		return err
	})
	if err != nil {
		cancel()
		r.err = err
	}
	return r, err
}

// read calls f if the result is open. Otherwise the connection may be somebody
// else's by now, and read returns why the result was closed, or errClosed.
func (r *result) read(f func() error) error {
	r.branch.mu.Lock()
	defer r.branch.mu.Unlock()
	switch {
	case r.branch.open == r:
		return f()
	case r.err != nil:
		return r.err
	default:
		return errClosed
	}
}

// close may be called many times, and returns the query's error.
func (r *result) close() error {
	r.branch.mu.Lock()
	defer r.branch.mu.Unlock()
	if r.branch.open == r {
		r.closeLocked()
	}
	return r.err
}

func (r *result) closeLocked() {
	r.branch.open = nil
	r.err = r.branch.note(r.finish())
	r.cancel()
}

// drain closes a result that the application left open, within ctx.
func (b *branch) drain(ctx context.Context) {
	r := b.open
	if r == nil {
		return
	}
	defer context.AfterFunc(ctx, r.cancel)()
	if r.closeLocked(); r.err == nil {
		// A reader must not take the rows that it missed for the end of them.
		r.err = b.named(errEnded)
	}
}
