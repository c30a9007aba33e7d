package mysql

import (
	"context"

	"github.com/paxoscommit/paxoscommit/internal/resource/sqlconn"
	"github.com/paxoscommit/paxoscommit/internal/resource/sqlscript"
	"github.com/paxoscommit/paxoscommit/wire"
)

// This file has the two ways in which a branch does without XA PREPARE.

// writesQuery counts the rows that the session has ever written, also through functions and
// triggers. MariaDB counts its own temporary tables apart, and MySQL does not.
const writesQuery = `SELECT GROUP_CONCAT(variable_value ORDER BY variable_name) FROM information_schema.session_status
	WHERE variable_name IN ('HANDLER_WRITE', 'HANDLER_UPDATE', 'HANDLER_DELETE') LIMIT 1`

// countWritesFrom reads the count before the branch's first statement. That costs a round trip,
// so it is not done if the statement is itself meant to write.
func (b *branch) countWritesFrom(ctx context.Context, sql string) error {
	if b.began {
		return nil
	}
	b.began = true
	if !b.mariaDB() || sqlscript.Writes(sql) {
		b.guard.Wrote.Store(true)
		return nil
	}
	return b.conn.QueryRowContext(ctx, writesQuery).Scan(&b.writesBefore)
}

// KnownToWrite reports whether the branch's statements show that it cannot be held.
func (b *branch) KnownToWrite() bool { return b.guard.Wrote.Load() }

// HoldIfReadOnly ends the work of a branch that has written nothing. The branch then needs no
// Prepare, and keeps its locks until Finish. Preparing it would free them, so it is held even
// if that is early. These servers count no terms.
func (b *branch) HoldIfReadOnly(ctx context.Context, _ uint64, _ bool) (held bool, err error) {
	b.guard.Lock()
	defer b.guard.Unlock()
	if err := b.guard.ReadyToPrepare(ctx); err != nil || b.guard.Wrote.Load() {
		return false, err
	}
	if b.began {
		var writes string
		if err := b.conn.QueryRowContext(ctx, writesQuery).Scan(&writes); err != nil || writes != b.writesBefore {
			return false, err
		}
	}
	// A primary that has been superseded has no replica, and what was read there is out of date.
	if _, _, err := b.endWork(ctx); err != nil {
		return false, err
	}
	b.guard.Phase = sqlconn.Held
	return true, nil
}

// CanCommitDirectly is false on a semi-synchronous MySQL. It does not show whether a commit has
// logged anything, and so whether a replica had anything to acknowledge.
func (b *branch) CanCommitDirectly() bool { return b.mariaDB() || !b.semiSync }

// CommitDirectly commits the branch in one phase. Unless the outcome is Aborted, the branch has
// then ended. Undecided means that it is unknown.
func (b *branch) CommitDirectly(ctx context.Context, _ uint64) (wire.Outcome, error) {
	b.guard.Lock()
	defer b.guard.Unlock()
	earlier, before, err := b.endWork(ctx)
	if err == nil {
		err = b.exec(ctx, b.endSQL(b.xid))
	}
	if err != nil {
		return wire.Aborted, err
	}
	b.guard.Phase = sqlconn.Ended
	// No error of the commit is taken for a rollback, since some come after it is logged.
	if err = b.exec(ctx, "XA COMMIT "+b.xaID(b.xid)+" ONE PHASE"); err == nil {
		err = b.confirmLogged(ctx, earlier, before)
	}
	if err != nil {
		b.loan.Discard()
		return wire.Undecided, err
	}
	if b.exec(ctx, b.restoreSQL(b.xid)) != nil {
		b.guard.Retired = true
	}
	b.giveBack()
	return wire.Committed, nil
}
