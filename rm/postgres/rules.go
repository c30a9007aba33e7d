package postgres

import (
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/paxoscommit/paxoscommit/internal/resource/sqlconn"
	"github.com/paxoscommit/paxoscommit/internal/resource/sqlscript"
)

// rules are PostgreSQL's [sqlconn.Rules] for one branch.
type rules struct{ branch *branch }

func (rules) CheckSQL(sql string) error { return sqlscript.CheckPostgres(sql) }

func (rules) Explain(err error) error { return err }

// Severity leaves the server's own errors to the server. Unlike MySQL, PostgreSQL fails the
// whole transaction with a statement, until the application rolls back to a savepoint, and
// preconditionExpr keeps a failed transaction from passing for prepared. Only a failure
// that the server may know nothing of is fatal.
func (rules) Severity(err error) sqlconn.Severity {
	switch {
	case disconnected(err):
		return sqlconn.Fatal
	case sqlState(err) == inFailedTransaction:
		return sqlconn.Secondary
	default:
		return sqlconn.Rejected
	}
}

// CheckInTransaction is needed because PostgreSQL, unlike MySQL inside XA, obeys a COMMIT or
// ROLLBACK that CheckSQL has missed. Each later statement would then commit on its own.
// Only pgx shows the state of the transaction.
func (r rules) CheckInTransaction() error {
	var idle bool
	r.branch.session.inspect(func(c *pgconn.PgConn) { idle = !c.IsClosed() && c.TxStatus() == 'I' })
	if idle {
		return errEscaped
	}
	return nil
}
