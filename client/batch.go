package client

import (
	"context"

	"github.com/paxoscommit/paxoscommit/internal/sdk/branchset"
	"github.com/paxoscommit/paxoscommit/rm"
)

// A Statement is one SQL statement of a [Client.RunBatch]. [Exec] makes it.
type Statement struct{ inner branchset.Statement }

// Exec returns a statement for a database, such as a *postgres.Pool or a *mysql.DB. It runs nothing.
func Exec(database rm.Source, sql string, args ...any) Statement {
	var s Statement
	s.inner.Source, s.inner.SQL, s.inner.Args = database, sql, args
	return s
}

// ExpectRows returns the statement with the requirement that it affects exactly n rows. If it
// does not, the transaction aborts with [ErrRowCount]. MariaDB and MySQL count the rows that an
// UPDATE has changed, and not those that it has found, unless the DSN has clientFoundRows=true.
func (s Statement) ExpectRows(n int64) Statement {
	s.inner.Counted, s.inner.Rows = true, n
	return s
}

// RunBatch is [Client.Run] for statements that are all known up front, and takes fewer round
// trips. Each database runs its own statements in the order given, and all of the databases run
// at once. So batches that want the same rows can deadlock whatever their order: see [Retry].
func (c *Client) RunBatch(ctx context.Context, statements []Statement, opts ...TxOption) error {
	batch := make([]branchset.Statement, len(statements))
	for i, s := range statements {
		batch[i] = s.inner
	}
	return c.Run(ctx, func(ctx context.Context, tx *Tx) error { return tx.branches.Queue(ctx, batch) }, opts...)
}
