package mysql

import (
	"context"
	"database/sql"
	"fmt"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/resource/sqlconn"
	"github.com/paxoscommit/paxoscommit/internal/resource/sqlscript"
)

// Vet spoils the branch if the SQL does not belong in it, so that it is never sent.
func (b *branch) Vet(sql string) {
	if err := sqlscript.CheckMySQL(sql); err != nil {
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
	b.used = true
	return b.Note(statement())
}

// refusal returns why the branch can neither run a statement nor prepare.
func (b *branch) refusal() error {
	switch {
	case b.phase != working:
		return errEnded
	case b.vetoed != nil:
		return b.vetoed
	case b.failure != nil:
		return fmt.Errorf("an earlier statement failed: %w", b.failure)
	case time.Now().Before(b.deadline):
		return nil
	default:
		// The server's timeouts start again with each statement.
		return fmt.Errorf("the transaction's timeout has passed: %w", context.DeadlineExceeded)
	}
}

// Note keeps a statement's failure for Prepare, and returns the error to give the
// application. The server undoes only that statement, and would prepare the rest.
func (b *branch) Note(err error) error {
	if err == nil {
		return nil
	}
	if number(err) == xaWrongState {
		err = fmt.Errorf("%w; nothing in a transaction may commit, roll back, or commit implicitly", err)
	}
	b.failure = sqlconn.Late(err, b.deadline)
	return b.named(b.failure)
}

// undo runs the query if it takes back a statement that the server rejected. No
// statement has run since, so the savepoint is from before it.
func (b *branch) undo(ctx context.Context, query string) (_ sql.Result, undone bool) {
	b.slot.Lock()
	defer b.slot.Unlock()
	if b.phase != working || b.failure == nil || disconnected(b.failure) || !sqlscript.RollsBackToSavepoint(query) {
		return nil, false
	}
	// If the server has rolled back the whole branch, this statement would clear its warning.
	if b.noteWarnings(ctx) != nil {
		return nil, false
	}
	res, err := b.conn.ExecContext(ctx, query)
	if err == nil {
		b.failure = nil
	}
	return res, err == nil
}

func (b *branch) named(err error) error { return fmt.Errorf("resource %s: %w", b.source.name, err) }
